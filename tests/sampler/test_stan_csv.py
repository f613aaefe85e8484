import numpy as np
import pytest
import stanio

from snowstan.base.errors import InputError
from snowstan.sampler.stan_csv import read_stan_config, read_stan_csv, read_table

TIMES = "# \n#  Elapsed Time: 0.1 seconds (Warm-up)\n# \n"


def text(names, rows, warmup=(), saved="false (Default)", thin=1, num_warmup=1000, draws=None):
    """A file as current CmdStan lays it out."""

    def lines(rows):
        return "".join(",".join(map(str, row)) + "\n" for row in rows)

    return f"""\
# stan_version_major = 2
# stan_version_minor = 39
# method = sample (Default)
#   sample
#     num_samples = {draws or len(rows)}
#     num_warmup = {num_warmup}
#     save_warmup = {saved}
#     thin = {thin}
# data
#   file = my data/é=1.json
# random
#   seed = 7
# output
#   file = output.csv (Default)
#   diagnostic_file =  (Default)
{",".join(names)}
{lines(warmup)}# Adaptation terminated
# Step size = 0.5
# Diagonal elements of inverse mass matrix:
# 1, 1
{lines(rows)}{TIMES}"""


@pytest.fixture
def write(tmp_path):
    def write(content):
        (tmp_path / "chain.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return tmp_path / "chain.csv"

    return write


@pytest.mark.parametrize("seed", range(10))
def test_any_shapes_in_any_column_order_are_read_exactly(write, seed):
    rng = np.random.default_rng(seed)
    draws = rng.integers(1, 4)
    truth = {f"v{n}": rng.normal(size=(draws, *rng.integers(1, 12, size=n))) for n in range(4)}
    columns = [
        (".".join([name, *(str(i + 1) for i in index[::-1])]), array[:, *index[::-1]])
        for name, array in truth.items()
        for index in np.ndindex(array.shape[:0:-1])
    ]
    if seed % 2:
        columns = [columns[i] for i in rng.permutation(len(columns))]
    names, values = zip(*columns, strict=True)
    read = read_stan_csv(write(text(names, np.transpose(values).tolist())))
    assert read.keys() == truth.keys()
    for name, array in truth.items():
        np.testing.assert_array_equal(read[name], array, strict=True)


@pytest.mark.parametrize("digits", [6, 9, 17])
def test_a_file_keeps_its_digits(write, digits):
    rng = np.random.default_rng(digits)
    rows = np.char.mod(
        f"%.{digits}g", rng.normal(size=(301, 7)) * 10.0 ** rng.integers(-30, 30, (301, 7))
    )
    content = f"# sig_figs = {digits}\n" + text([f"x.{i + 1}" for i in range(7)], rows)
    expected = [[float(word) for word in row] for row in rows]
    np.testing.assert_array_equal(read_stan_csv(write(content))["x"], expected)


@pytest.mark.parametrize("saved", ["1", "true"])
def test_saved_warm_up_is_dropped(write, saved):
    warmup = [[1, -1], [1, -2], [1, -3]]
    content = text(["stepsize__", "x"], [[1, 5], [1, 6]], warmup, saved, 3, num_warmup=7, draws=4)
    assert read_stan_csv(write(content))["x"].tolist() == [5, 6]


@pytest.mark.parametrize("digits", ["", "# sig_figs = -1 (Default)\r\n"])
def test_windows_line_ends_and_numbers_that_are_not_finite(write, digits):
    content = digits + text(["x"], [["nan"], ["-nan"], ["inf"], ["-inf"], ["1e-320"]]).replace(
        "\n", "\r\n"
    )
    expected = [np.nan, np.nan, np.inf, -np.inf, 1e-320]
    np.testing.assert_array_equal(read_stan_csv(write(content))["x"], expected)


def test_rows_that_are_not_json_keep_their_place(write):
    rows = [[1, 2.5], [3, "nan"], ["+5", ".5"], [10**30, "-1e-05"]]
    found = read_stan_csv(write(text(["x.1", "x.2"], rows)))["x"]
    np.testing.assert_array_equal(found, [[1, 2.5], [3, np.nan], [5, 0.5], [1e30, -1e-5]])


def test_stanio_alone_misreads_what_we_check_for(write):
    content = text(["x.2", "x.1", "x.3"], [[2, 1, 3.25]])
    header, values = stanio.read_csv(str(write(content[: content.index("3.25") + 3])))
    assert stanio.stan_variables(stanio.parse_header(header), values)["x"].tolist() == [[2, 1, 3.2]]
    assert read_stan_csv(write(content))["x"].tolist() == [[1, 2, 3.25]]


def test_the_step_size_and_metric(write):
    content = text(["x"], [[1]])
    step_size, metric = read_table(write(content.replace("# 1, 1", "# 2, 3e-05"))).adaptation
    assert step_size == 0.5 and list(metric) == [2, 3e-5]
    step_size, metric = read_table(write(content.replace("# Step size", "# Other"))).adaptation
    assert np.isnan(step_size) and not metric.size


def test_the_settings(write):
    config = read_stan_config(write(text(["x"], [[1]])))
    assert config["method"] == "sample" and config["seed"] == "7"
    assert config["data_file"] == "my data/é=1.json" and config["save_warmup"] == "0"
    assert config["diagnostic_file"] == ""


def test_a_file_cut_anywhere_in_its_draws_is_refused(write):
    content = text(["lp__", "x"], [[1.25, 2.5], [3.25, 4.5]])
    for end in range(len(content) - len(TIMES)):
        with pytest.raises(InputError, match=r"chain\.csv"):
            read_stan_csv(write(content[:end]))


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        ("core,density\na,300\n", "not a CmdStan CSV"),
        (b"\x89HDF\r\n\x1a\n\xff\x00", "not a CmdStan CSV"),
        (text(["x"], [[1]]).replace("method = sample", "method = optimize"), "method optimize"),
        (text(["x", "y"], [[1, 2], [3]]), "2 columns"),
        (text(["x", "y"], [[1], [3]]), "2 columns"),
        (text(["x"], [["one"]]), "one"),
        (text(["x"], [["1.5x"]]), "not a number"),
        (text(["x", "y"], [[1, "null"]]), "not a number"),
        (text(["x", "y"], [["[1", "2]"]]), "not a number"),
        (text(["x", "y"], [[1, ""]]), "not a number"),
        (text(["x", "y"], [["", 1]]), "not a number"),
        (text(["x"], [[1], [2]], draws=1), "2 rows"),
        (text(["x"], [[1], [2]], draws=10**12), "2 rows"),
        (text(["x.1", "x.3"], [[1, 2]]), "columns of x"),
        (text(["x.1", "x.1"], [[1, 2]]), "x.1 twice"),
        (text(["x", "x.1"], [[1, 2]]), "columns of x"),
    ],
    ids=lambda value: value if len(value) < 20 else "file",
)
def test_foreign_and_damaged_files_are_refused(write, content, reason):
    with pytest.raises(InputError, match=rf"chain\.csv.*{reason}"):
        read_stan_csv(write(content))


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="Cannot read"):
        read_stan_csv(tmp_path / "none.csv")


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_file_saved_again_on_windows_reads_the_same(write, mark, line_end):
    path = write(mark + text(["a", "b"], [[1, 2], [3, 4]]).replace("\n", line_end))
    assert {name: list(v) for name, v in read_stan_csv(path).items()} == {"a": [1, 3], "b": [2, 4]}
