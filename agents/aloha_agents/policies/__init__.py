"""Policies to judge: our stored ones, their features, and agents from outside."""
