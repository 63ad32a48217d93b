"""Files of measured times, as people save them."""

import pytest

import jaxsim
from jaxsim.core.errors import OversightWarning
from jaxsim.models.queueing.spec import traces

pytestmark = pytest.mark.filterwarnings("error::jaxsim.core.errors.OversightWarning")


@pytest.fixture
def read(tmp_path):
    def call(content, column=None):
        (path := tmp_path / "t.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return traces.read_times(path, column).values

    return call


@pytest.mark.parametrize(
    "content",
    [
        "200\n31",
        "Seconds\r\n200\r\n31\r\n",
        'Seconds\n200\n""\n31\n',
        "Dauer;\n200;\n;\n31;\n",
        "Seconds,\n200,\n31,\n",
        ",Seconds\n,200\n,31\n",
        "\tSeconds\t\n\t200\t\n31\n",
        "sep=;\nSeconds\n200\n31\n",
        "(s)\n200\n31\n",
        "시간\n200\n31\n".encode("cp949"),
        "Время\n200\n31\n".encode("utf-16"),
        "Handle times for March\n\nSeconds\n200\n31\n",
        "2024 calls, by day\nExported;2024\nSeconds\n200\n31\n",
        "Calls, 2024\n200\n31\n",
        "Time, in seconds\n200\n31\n",
        "Handle time\n00:03:20\n00:00:31\n",
        "Time (mm:ss)\n3:20\n0:31\n",
        "0 days 00:03:20\n0 days 00:00:31\n",
        '# a;"b\n200\n#17\n  # more, 5\n#TODO\n31\n',
        "########\n# calls #\n########\nSeconds\n200\n31\n",
        '"200"\n"31" \n',
        " 2e2 \n+31.\n",
    ],
)
def test_one_column_is_read_however_it_was_saved(read, content):
    assert read(content) == [200, 31]


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("id,seconds\n1,200\n2,31\n", "seconds"),
        ("Calls\n\nid;Seconds;note\n1;200,0;a, b\n2;;\n;;\n3;31;#N/A\n", "seconds"),
        ("Seconds\nid\tSeconds\n1\t200\n2\t31\n", "Seconds"),
        ('note,s\n"two\nlines, 5",200\n# checked\n,31\n', "s"),
        ("ticket,s\n#1001,200\n#1002,31\n", "s"),
        ("# id,s\n1,200\n2,31\n", "s"),
        ("#,s\n1,200\n2,31\n", "s"),
        ("start,length\n09:00:00,0:03:20\n09:10:00,0:00:31\n", "length"),
        ("번호,시간\n1,200\n2,31\n".encode("cp949"), "시간"),
        ("№;Время\n1;200\n2;31\n".encode("cp1251"), "Время"),
        ("0\n200.0\n31.0\n", "0"),
        (",0\n0,200.0\n1,31.0\n", 0),
        ("Dauer, s\n200,0\n31,0\n", "Dauer, s"),
    ],
)
def test_a_column_is_found_by_its_heading(read, content, column):
    assert read(content, column) == [200, 31]


@pytest.mark.parametrize(
    ("content", "times"),
    [
        ("Dauer\n1,5\n2,25\n", [1.5, 2.25]),
        ("1,5\n2\n", [1.5, 2]),
        ('s\n"1,5"\n"1.250"\n', [1.5, 1250]),
        ('s\n"1,250.5"\n"2,400"\n3\n', [1250.5, 2400, 3]),
        ("s\n1 250,5\n1'000\n", [1250.5, 1000]),
        ("1.250\n2.400\n", [1.25, 2.4]),
        ("1.250\n2\n0.125\n", [1.25, 2, 0.125]),
        ("1.250\n2400\n", [1.25, 2400]),
        ("59:10\n1:02:03\n0\n", [3550, 3723, 0]),
        ("03:20.5\n", [200.5]),
        ("Stay (h:mm)\n3:20\n", [12_000]),
        ("1 day, 2:00:00.25\n100:00:00\n", [93_600.25, 360_000]),
    ],
)
def test_other_cells_settle_what_a_mark_means(read, content, times):
    assert read(content) == times


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("Sekunden\n200\n31\n1.250\n2.400\n950\n", None, "line 4 is '1.250'.*thousands"),
        ("Call report\n1,20\n2,35\n3,125\n", None, "line 2 is '1,20'.*own numbers"),
        ("id time\n1 250\n2 300\n3 450\n", None, "line 2 is '1 250'.*own numbers"),
        ("a,d\nx,1\nx Total,1\ny,1\ny,2\ny,3\n", "d", "line 3 is marked 'x Total'"),
        ('s\n"1,250"\n"2,400"\n', None, "line 2 is '1,250'.*thousands"),
        ("Seconds\n200\n#N/A\n31\n", None, "line 3 is '#N/A'.*spreadsheet"),
        ("Seconds\n#DIV/0!\n31\n", None, "line 2 .*spreadsheet"),
        ("Seconds\n200\n####\n", None, "line 3 .*spreadsheet"),
        ("id;s\n1;#WERT!\n", "s", "line 2 .*spreadsheet"),
        ("Seconds\n200\n\n-31\n", None, "line 4 is '-31'.*negative"),
        ("Seconds\nNaN\n31\n", None, "line 2 is 'NaN'"),
        ("Seconds\n12 s\n31\n", None, "line 2 is '12 s'.*no unit"),
        ("Seconds\nabout 200\n31\n", None, "line 2 is 'about 200'"),
        ("200\n31\n", "s", "no headings"),
        ("200\ninf\n", None, "line 2 is 'inf'"),
        ("id,seconds\n1,200\n2,31\n", None, "several columns.*column = 'seconds'"),
        ("Calls\nid;agent;s\n1;Al;200\n", None, "several columns.*column = 's'"),
        ("id;s\n1;\n2;31\n", None, "several columns"),
        ("id,s\n1,25\n2\n", None, "several columns"),
        ("who,s\nAl,1\nBo,2\n3\n", None, "several columns"),
        ("1,200\n2,31\n", None, "line 1 .*one number or two columns"),
        ("1\t200\n2\t31\n", None, "several columns.*heading"),
        ("0.5\n1,5\n", None, "line 2 .*one mark"),
        ("t\n3:20\n0:31\n", None, "line 2 .*minutes and seconds or hours and minutes"),
        ("t\n3:20\n25:10:00\n", None, "line 2 .*minutes and seconds or hours and minutes"),
        ("t\n0:03:20\n31\n", None, "line 3 .*durations"),
        ("t\n0:03:20\n0:75:00\n", None, "line 3"),
        ("id,seconds\n1,200\n", "second", "did you mean 'seconds'"),
        ("s,s\n1,200\n", "s", "line 1 has 's' twice"),
        ("id,s\n1,2,5\n", "s", "line 2 has 3 cells"),
        ("id,s\n1,200\n2,31\nTotal,231\n", "s", "line 4 is marked 'Total'"),
        ("id,s\n1,200\n#2,31\n", "s", "line 3 begins with #"),
        ('s,note\n200,"open\n31,x\n', "s", "line 2 .*quotes"),
        ("", None, "no times"),
        ("Seconds\n", None, "no times"),
        (b"PK\3\4\0\0", None, "not a text file"),
    ],
)
def test_a_refusal_names_the_file_the_line_and_the_cause(read, content, column, message):
    with pytest.raises(jaxsim.InputError, match=f"file 't.csv': .*{message}"):
        read(content, column)


@pytest.mark.parametrize(
    ("content", "message"),
    [("0\n200.0\n31.0\n", "line 1 .*pandas"), ("1\n2\n3\n4\n5\n15\n", "line 6 is the sum")],
)
def test_a_line_that_may_be_no_time_is_read_with_a_warning(read, content, message):
    with pytest.warns(OversightWarning, match=message):
        assert read(content) == list(map(float, content.split()))


def test_python_takes_a_column_too(tmp_path):
    (path := tmp_path / "t.csv").write_text("id;s\n1;0,5\n2;1,5\n")
    service = {"law": "values", "file": path, "column": "s"}
    model = jaxsim.open_network([jaxsim.Queue("a", arrival_rate=0.5, service=service)])
    # Pollaczek and Khinchine: the rate times the mean square, over twice the idle share.
    assert jaxsim.solve(model)["waiting_time"].mean == pytest.approx(0.5 * 1.25 / (2 * 0.5))


@pytest.mark.slow
def test_a_million_times_are_read_and_no_more(read):
    times = [(at % 997 + 1) / 7 for at in range(traces.MAX_TIMES)]
    text = "\n".join(map(str, times))
    assert read(text) == times
    with pytest.raises(jaxsim.InputError, match="over 1,000,000 times"):
        read(text + "\n1")


def test_three_decimals_among_whole_numbers_are_still_read_if_a_program_could_write_them(read):
    with pytest.warns(OversightWarning, match="line 3 is '1.125'.*thousands"):
        assert list(read("1\n2\n1.125\n")) == [1, 2, 1.125]
