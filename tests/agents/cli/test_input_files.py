"""The nodes file and the configuration file."""

import json
import math

import pytest
from helpers import ROOT

from aloha_agents.cli.arguments import read_arguments
from aloha_agents.cli.nodes_file import read_nodes
from aloha_baselines import storage

LEVELS = [12.5, 7, -3.25]
CLEAN = "node,snr_db\ncafé,12.5\nb,7\nc,-3.25\n"
SAME_CONTENT = {
    "clean": CLEAN.encode(),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman")
    },
    "Cyrillic code page": "узел;SNR\nщи;12,5\nюл;7\nдым;-3,25\n".encode("cp1251"),
    "Shift JIS": "名前,SNR\n表,12.5\nソ,7\n能,-3.25\n".encode("cp932"),
    "Windows line ends": CLEAN.replace("\n", "\r\n").encode(),
    "old Mac line ends": CLEAN.replace("\n", "\r").encode(),
    "semicolons and decimal commas": b"node;snr_db\na;12,5\nb;7\nc;-3,25\n",
    "quoted decimal commas": b'node,snr_db\na,"12,5"\nb,7\nc,"-3,25" \n',
    "one column of decimal commas": b"SNR (dB)\n12,5\n7\n-3,25\n",
    "one column and a trailing separator": b"snr_db;\n12,5;\n7;\n-3,25;\n",
    "tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "a separator line": b"sep=;\nnode;snr_db\na;12.5\nb;7\nc;-3.25\n",
    "a title": b"SNR survey, 2026\n\n" + CLEAN.encode(),
    "a title that could be a heading": b"Mean SNR,\n" + CLEAN.encode(),
    "a title above one column": b"SNR of each node; site 4\nsnr_db\n12.5\n7\n-3.25\n",
    "a title that is the heading": b"SNR\nsnr_db\n12.5\n7\n-3.25\n",
    "blank rows": b"\nnode,snr_db\n,\na,12.5\n\n  \nb,7\nc,-3.25\n,\n",
    "letter case": b"Node, Mean SNR [DB] \na,12.5\nb,7\nc,-3.25",
    "another heading": b"id,uplink snr measured,floor\n1,12.5,3\n2,7,4\n3,-3.25,5\n",
    "units and a Unicode minus": "snr_db\n12.5 dB\n+7\u00a0DB\n\u22123.25dB\n".encode(),
    "a note over two lines": b'snr_db,note\n12.5,"one,\n2"\n7,\n-3.25\n',
    "a row of no units": b"node,snr\n-,-\na,12.5\nb,7\nc,-3.25\n",
    "a row of units": b"node,snr\n-,[dB]\na,12.5\nb,7\nc,-3.25\n",
    "units under a loose heading": b"node;uplink snr\n;dB\na;12,5\nb;7\nc;-3,25\n",
    "a list with a column that repeats": b"place,floor,snr\nroof,1,12.5\nhall,1,7\nshed,2,-3.25\n",
    "commas in the headings of a file with semicolons": b"uplink snr;note, if any, in words\n12,5;a\n7,0;b\n-3,25;\n",
    "a wide title above numbered rows": b"SNR survey, site 4, 2026\nid,uplink snr\n1,12.5\n2,7\n3,-3.25\n",
    "numbered rows": b"number,snr\n1,12.5\n2,7\n3,-3.25\n",
    "one receiver, and one of each": b"node,gateway,count,snr\na,GW,1,12.5\nb,gw,1,7\nc,gw,1,-3.25\n",
    "no header": b"12.5\n7\n-3.25\n",
}


@pytest.mark.parametrize("content", SAME_CONTENT.values(), ids=SAME_CONTENT)
def test_nodes_as_spreadsheets_save_them(tmp_path, content):
    (tmp_path / "nodes.csv").write_bytes(content)
    assert read_nodes(tmp_path / "nodes.csv")[0] == LEVELS


@pytest.mark.parametrize("heading", ["device_id", "DevEUI", "Node", "end_device_ids.device_id", "Sensor name"])
def test_a_log_gives_each_device_the_mean_of_its_linear_snrs(command, refusal, tmp_path, heading):
    (tmp_path / "log.csv").write_text(f"id,{heading},snr\n1,a,0\n2,b,7\n3,a,20\n4,a,10\n")
    assert f"since {heading!r} repeats" in refusal("optimum", "--nodes", tmp_path / "log.csv")
    _, output, errors = command("optimum", "--nodes", tmp_path / "log.csv", "--device-column", heading, "--json")
    assert json.loads(output)["network"]["snr_db"] == pytest.approx([10 * math.log10(111 / 3), 7])
    assert f"the 4 rows were merged by {heading!r}" in errors


def test_columns_can_be_named(command, refusal, tmp_path):
    (tmp_path / "log.csv").write_text("time,from,gateway,snr,SNR (dB),q\n1,a,x,0,0,3\n2,a,y,0,0,3\n3,b,x,0,0,5\n")
    words = ("optimum", "--nodes", tmp_path / "log.csv", "--json", "--snr-column", "q", "--device-column")
    for column, gateway, levels in [("none", "all", [3, 3, 5]), ("From", "all", [3, 5]), ("none", "X", [3, 5])]:
        output = command(*words, column, "--gateway", gateway)[1]
        assert json.loads(output)["network"]["snr_db"] == pytest.approx(levels)
    assert "mixes 2 receivers in the column 'gateway'" in refusal(*words, "from")
    assert "no row for the gateway 'z'; it has ['x', 'y']" in refusal(*words, "from", "--gateway", "z")
    assert "did you mean 'from'" in refusal(*words, "form", "--gateway", "x")
    assert "needs --nodes" in refusal("optimum", "--device-column", "from")


@pytest.mark.parametrize("heading", ["count", "num_devices", "No. of sensors", "Devices", "Node count", "Qty", "n"])
def test_a_column_of_counts_is_used_or_left_only_on_request(refusal, tmp_path, heading):
    path = tmp_path / "nodes.csv"
    path.write_text(f"place,snr_db,{heading}\nroof,24,2\nlobby,15,0\ncellar,5,3\n")
    assert f"--count-column {heading!r}" in refusal("optimum", "--nodes", path)
    assert read_nodes(path, count_column=heading).snr_db == [24, 24, 5, 5, 5]
    assert read_nodes(path, device_column="none").snr_db == [24, 15, 5]


def test_a_file_of_two_nodes_is_no_range(command, tmp_path):
    (tmp_path / "nodes.csv").write_text("snr_db\n0\n20\n")
    output = command("evaluate", "SlottedAloha-v0", "--nodes", tmp_path / "nodes.csv", "--episodes", 2, "--json")[1]
    assert json.loads(output)["options"]["SlottedAloha-v0"] == {"snr_db": [0, 20], "num_nodes": 2}


def test_skipped_blank_rows_are_reported(tmp_path):
    (tmp_path / "nodes.csv").write_text("snr_db\n1\n\n2\n")
    assert "skipping 1 blank row" in read_nodes(tmp_path / "nodes.csv")[1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"node,snr_db\na,1\nb,\n", "row 3: the SNR is missing"),
        (b"node,snr_db\na,1\n\nb,n/a\n", "row 4: 'n/a' is not a number"),
        (b"snr_db\n12 dBm\n", "row 2: '12 dBm' is not a number"),
        ("snr_db\n10²\n".encode(), "row 2: '10²' is not a number"),
        (b"snr_db\n1250\n", "row 2: the SNR in dB must be a number from -100 to 150, got 1250"),
        (b"node,snr_db\na,12,5\n", "row 2: 3 cells, but the header has 2"),
        (b"node,snr_db\na,1\nb,3\nAverage,2\n", "row 4: 'Average' looks like a summary"),
        (b"node,snr_db\na,1\nb,3\nAverage SNR,2\n", "row 4: 'Average SNR' looks like a summary"),
        (b"node,snr_db\na,1\nb,4\n,2.5\n", "row 4: '2.5' has no label"),
        (b"node,snr_std_db\na,1\n", "no header names the SNR column"),
        (b"a,1\nnode,snr_db\nb,2\n", "row 1: this looks like a node"),
        (b'node,snr_db,note\na,1,"open\nb,2,x\n', "row 2: a quotation mark"),
        (b"snr_db,SNR\n1,2\n", "several columns"),
        (b"id,snr_up,snr_down\na,,3\nb,7,4\n", "several columns"),
        (b"id,uplink snr\na,\nb,7\n", "row 2: the SNR is missing"),
        (b"title\n" * 100 + b"snr_db\n1\n", "in the first 100 rows"),
        (b"snr_linear\n100\n", "is not in dB"),
        (b"1,12\n2,7\n", "row 1: '1,12' is not one plain number"),
        (b"l2.5\n7\n", "row 1: 'l2.5' is not one plain number"),
        (b"node,snr\n,dBm\na,1\n", "row 2: 'dBm' is not a number"),
        (b"time,from,snr\n1,a,3\n2,a,4\n", "--device-column (one of 'time', 'from')"),
        (b"created_at,src,snr\n2026-01-01T00:00,a,3\n2026-01-01T00:05,a,4\n", "could be a log"),
        (b"id,address,snr\n1,a,3\n2,a,4\n", "could be a log"),
        (b"name,station,snr\nroof,BS1,3\nhall,BS1,4\n", "could be a log"),
        (b"device,snr\n,3\n,4\n", "could be a log"),
        (b"id,snr\n1,3\n1,4\n", "could be a log"),
        (b"devaddr,deveui,snr\n1,a,3\n2,a,4\n", "(one of 'devaddr', 'deveui')"),
        (b"room,sensor,snr\nhall,smoke,3\nshed,smoke,4\n", "since 'sensor' repeats"),
        (b"floor,node,snr\n1,1,3\n2,1,4\n", "since 'node' repeats"),
        (b"node,Base station,snr\na,north,3\nb,south,4\n", "mixes 2 receivers in the column 'Base station'"),
        (b"snr_db\n", "but has none"),
        (b"time,uplink snr\n", "but has none"),
        (b"PK\x03\x04rest", "save it as CSV"),
    ],
)
def test_a_bad_nodes_file_names_the_row_and_the_cause(tmp_path, refusal, content, message):
    (tmp_path / "nodes.csv").write_bytes(content)
    assert message in refusal("optimum", "--nodes", tmp_path / "nodes.csv")


def test_flags_win_over_the_configuration():
    config = str(ROOT / "examples" / "config.toml")
    _, options = read_arguments(["train", "--config", config, "--steps", "1e4"])
    assert (options["steps"], options["cutoff_phase"], len(options["snr_db"])) == (10_000, 2, 6)
    assert read_arguments(["train", "--config", config, "--snr-db", "-10"])[1]["snr_db"] == -10


def test_keys_of_another_command_are_reported(command):
    status, output, errors = command("optimum", "--config", ROOT / "examples" / "config.toml", "--json")
    assert (status, len(json.loads(output)["transmit_probs"])) == (0, 3)
    assert "does not use these keys" in errors
    assert "slots_per_step, steps\n" in errors


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_configuration_saved_on_windows(tmp_path, encoding):
    (tmp_path / "c.toml").write_bytes("num-nodes = 7\r\nsnr_db = -3\r\n".encode(encoding))
    assert read_arguments(["optimum", "--config", str(tmp_path / "c.toml")])[1] == {"num_nodes": 7, "snr_db": -3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("learning_rat = 0.1", "unknown key 'learning_rat': did you mean 'learning_rate'?"),
        ("total_timesteps = 5", "did you mean 'steps'?"),
        ("[trainig]\nsteps = 5", "did you mean 'training'?"),
        ("steps = 'many'", "steps must be a number, got 'many'"),
        ("resume = 'no'", "resume must be true or false"),
        ("steps = 1\n[training]\nsteps = 2", "sets steps twice"),
        ("steps = ", "is not valid TOML"),
        ("seed = 1\nresume = True\nsteps = 5", "in 'resume = True'. Write lines such as"),
        (r'out = "C:\Users"', "use single quotes"),
        ("nodes = 'x.csv'\nsnr_db = 3", "give one of nodes and snr_db"),
        ("nodes = 'x.csv'", "x.csv: No such file"),
    ],
)
def test_a_bad_configuration(tmp_path, refusal, text, message):
    (tmp_path / "c.toml").write_text(text)
    assert message in refusal("train", "--config", tmp_path / "c.toml")


@pytest.mark.parametrize("line", ["snr_db = \u22123", "receiver = \u201csic\u201d"])
def test_a_configuration_pasted_from_a_document_is_refused_with_its_line(refusal, tmp_path, line):
    (tmp_path / "c.toml").write_text(f"num_nodes = 3\n{line}\n", "utf-8")
    assert f"in {line!r}. Write lines such as snr_db = -2.5" in refusal("optimum", "--config", tmp_path / "c.toml")


@pytest.mark.parametrize(
    ("first", "second", "nodes"),
    [
        ("ABEiM0RVAAE=", "ABEiM0RVAaE=", 3),
        ("caf\u00e9", "cafe\u0301", 2),
        ("70B3D57ED0001A2B", "70-b3-d5-7e-d0-00-1a-2b", 2),
        ("'0012", "0012", 2),
        ("\x1b[32mroof\x1b[0m", "roof\0", 2),
        ("Roof", "roof", 2),
        ("1.1", "1.10", 3),
        ("1.23456E+14", "1.23457E+14", 3),
    ],
)
def test_rows_are_one_node_if_they_name_one_device(tmp_path, first, second, nodes):
    (tmp_path / "log.csv").write_text(f"device,snr\n{first},10\nother,3\n{second},0\nother,3\n", "utf-8")
    expected = {2: [10 * math.log10(5.5), 3], 3: [10, 3, 0]}[nodes]
    assert read_nodes(tmp_path / "log.csv", "device").snr_db == pytest.approx(expected)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("roof.", "roof", "row 3: 'device' is 'roof', and an earlier row has 'roof.'"),
        ("007", "7.0", "an earlier row has '007'"),
        *((one, one, "could stand for several") for one in ("8944500102198300000", "1.23456E+14", "NULL")),
        ("a", "", "row 3: 'device' is empty"),
    ],
)
def test_ids_that_may_name_one_device_or_two_are_refused(tmp_path, first, second, message):
    (tmp_path / "log.csv").write_text(f"device,snr\n{first},10\n{second},0\n", "utf-8")
    with pytest.raises(ValueError, match=message):
        read_nodes(tmp_path / "log.csv", "device")


def test_an_edited_tuning_file_names_the_setting_that_is_wrong(tmp_path, refusal):
    content = {"task": "SlottedAloha-v0", "settings": {"fixed": {"threshold": "0,5"}}}
    storage.write_json(tmp_path / "mine.json", "tuning", content)
    assert "mine.json, fixed's threshold must hold numbers" in refusal("tune", "--tuned", tmp_path / "mine.json")


def test_results_that_lack_a_part_are_refused_by_name(tmp_path):
    whole = storage.read_results(ROOT / "tests" / "released" / "v0.2.0" / "dqn" / "results.json")
    for change, message in [
        ({"rows": None}, "rows are None"),
        ({"rows": [{}]}, "score"),
        ({"protocol": 1}, "protocol"),
    ]:
        storage.write_json(tmp_path / "results.json", "results", whole | change)
        with pytest.raises(ValueError, match=f"results.json is damaged: .*{message}"):
            storage.read_results(tmp_path / "results.json")


def test_a_file_of_another_kind_is_told_what_it_is(refusal):
    results = ROOT / "tests" / "released" / "v0.2.0" / "dqn" / "results.json"
    assert "must be 'aloha-env tuning', got 'aloha-env results'" in refusal("tune", "--tuned", results)
