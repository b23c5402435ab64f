# python -m rl_zoo3.train --algo ppo --env SlottedAloha-v0 --gym-packages aloha_env --conf-file examples/rl_zoo.yml
SlottedAloha-v0: &ppo
  policy: MlpPolicy
  n_timesteps: 300000
  n_envs: 16
  n_steps: 100
  batch_size: 400
  n_epochs: 5
  gamma: 0.5
  gae_lambda: 0.8
  learning_rate: lin_2e-3
  normalize: true
  policy_kwargs: "dict(log_std_init=-2)"

SlottedAlohaPaper-v0: *ppo
SlottedAlohaDrift-v0: *ppo
SlottedAlohaGroups-v0: *ppo
