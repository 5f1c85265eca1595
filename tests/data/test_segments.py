import datetime
import itertools
import json
from pathlib import Path

import lal
import numpy as np
import pytest
from astropy import units
from astropy.time import Time
from gwpy.segments import DataQualityFlag

from bilby_sft._data.segments import segment_list

SPANS = [(1135136334, 1135136346), (1135136348, 1135136366)]
TIMELINE = dict(dataset="O1", id="H1_DATA", start=1135136334, end=1135136366, segments=SPANS)
PAGE = dict(next=None, previous=None, results=[dict(start=start, stop=end) for start, end in SPANS])


def read(content, gates=False):
    Path("segments.txt").write_text(content if isinstance(content, str) else json.dumps(content))
    return segment_list("segments.txt", None, "H1", gates)


def table(order, delimiter=","):
    rows = [dict(index=n, start=a, end=b, duration=b - a) for n, (a, b) in enumerate(SPANS)]
    return "\n".join(delimiter.join(str(row[role]) for role in order) for row in rows)


ORDERS = [
    order
    for count in (2, 3, 4)
    for order in itertools.permutations(["index", "start", "end", "duration"], count)
    if len(set(order) - {"index"}) > 1
]


@pytest.mark.parametrize(
    ("names", "before", "delimiter"),
    [
        (["index", "start", "end", "duration"], "", ","),
        (["seg", "start", "stop", "duration"], "# ", "\t"),
        (["No", "GPS start [s]", "GPS end [s]", "Length (s)"], "Science time\n", ";"),
        (["id", "GPS start", "GPS stop", "dur"], "% ", " "),
        (["segment", "tstart", "t_end", "dt"], "# columns: ", " "),
    ],
)
def test_a_header_gives_the_order_of_the_columns(names, before, delimiter):
    named = dict(zip(["index", "start", "end", "duration"], names, strict=True))
    for order in ORDERS:
        assert read(f"{before}{delimiter.join(map(named.get, order))}\n{table(order, delimiter)}") == SPANS


def test_a_detector_takes_its_own_rows_of_a_network_s_list():
    rows = [dict(start=a, end=b, ifo="H1") for a, b in SPANS] + [
        dict(start=SPANS[0][0], end=SPANS[1][1], ifo="L1")
    ]
    assert read(rows) == SPANS
    assert read("start,end,ifo\n" + "\n".join("{start},{end},{ifo}".format(**row) for row in rows)) == SPANS
    with pytest.raises(ValueError, match="none for H1"):
        read(rows[2:])


def test_a_column_of_states_is_not_dropped():
    with pytest.raises(ValueError, match="column of 0 and 1"):
        read("start,end,active\n" + table(["start", "end", "index"]))
    with pytest.raises(ValueError, match="column of false and true"):
        read([dict(start=a, end=b, good=bool(n)) for n, (a, b) in enumerate(SPANS)])


def test_a_header_of_another_detector_draws_a_warning(bilby_log):
    assert read("L1_start,L1_end\n" + table(["start", "end"])) == SPANS
    assert "but is used for H1" in bilby_log.text


def test_a_column_of_notes_is_skipped():
    assert (
        read("start,end,reason\n" + table(["start", "end"]).replace("\n", ",blip\n") + ',"wind, 9"') == SPANS
    )


@pytest.mark.parametrize("header", ["", "Dauer,Ende,Anfang,Nummer\n"])
def test_three_or_four_columns_in_an_unknown_order_are_never_misread(header):
    for order in (order for order in ORDERS if len(order) > 2):
        if order in [("start", "end", "duration"), ("index", "start", "end", "duration")]:
            assert read(header + table(order)) == SPANS
        else:
            with pytest.raises(ValueError, match=r"segments\.txt, line"):
                read(header + table(order))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("end,start\n" + table(["start", "end"]), "ends before it starts. The header makes"),
        ("start,duration\n" + table(["start", "end"]), "GPS time where its duration should be"),
        (table(["duration", "end"]), "GPS time for its end alone"),
        ("1135136334000 1135136346000", "not in GPS seconds"),
        ("start,duration [min]\n1135136334,2", "in min"),
        ("duration,time\n" + table(["duration", "end"]), "duration in the place of the start"),
        ({**TIMELINE, "id": "L1_DATA"}, "holds the flag L1_DATA, but is given for H1"),
        ({**PAGE, "next": "page 2"}, "one page of several"),
        ({"L1_DATA": TIMELINE, "V1_DATA": TIMELINE}, "nor a timeline H1_DATA"),
        ({"segments": [[2, 1]]}, "each start before its end"),
        ({"segments": [[1, None]]}, "must be one GPS time"),
        (json.dumps(TIMELINE)[:-3], "not valid JSON"),
    ],
)
def test_a_list_that_contradicts_itself_or_the_detector_is_refused(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        TIMELINE,
        PAGE,
        SPANS[::-1],
        {
            "H1_DATA": {"segments": [[SPANS[0][0], 2e9]]},
            "H1_CBC_CAT1": {"segments": [[0, SPANS[0][1]], SPANS[1]]},
            "H1_CBC_CAT3": {"segments": []},
            "L1_DATA": {"segments": []},
        },
    ],
)
def test_json_is_read_from_a_file_or_once_loaded(content):
    assert read(content) == SPANS
    assert segment_list(content, None, "H1") == SPANS


def test_good_times_are_not_taken_as_gates_nor_bad_times_as_segments(bilby_log):
    with pytest.raises(ValueError, match="Give it as segments="):
        read(TIMELINE, gates=True)
    veto = DataQualityFlag("H1:GLITCH:1", active=SPANS, known=SPANS, isgood=False)
    veto.write("veto.json")
    assert segment_list("veto.json", None, "H1", gates=True) == segment_list(veto, None, "H1", True) == SPANS
    with pytest.raises(ValueError, match="Give it as gates="):
        segment_list("veto.json", None, "H1")
    assert not bilby_log.text
    segment_list(veto, None, "L1")
    assert "marks bad times" in bilby_log.text and "is another detector's" in bilby_log.text


# GPS 1135136334 is 2015-12-26 03:38:37 UTC: the 17 leap seconds since 1980 are not in UTC's count.
FIRST = datetime.datetime(1980, 1, 6) + datetime.timedelta(seconds=SPANS[0][0] - 17)


@pytest.mark.parametrize(
    "convert",
    [
        lambda time: time * units.s,
        lambda time: 1000 * time * units.ms,
        lambda time: Time(time, format="gps").utc,
        lal.LIGOTimeGPS,
        str,
        lambda time: FIRST + datetime.timedelta(seconds=time - SPANS[0][0]),
        lambda time: str(FIRST + datetime.timedelta(seconds=time - SPANS[0][0])),
        lambda time: np.datetime64(FIRST) + np.timedelta64(time - SPANS[0][0], "s"),
    ],
)
def test_times_of_every_type_are_the_same_gps_seconds(convert):
    found = segment_list([tuple(map(convert, span)) for span in SPANS], None)
    np.testing.assert_allclose(found, SPANS, rtol=0, atol=3e-7)


@pytest.mark.parametrize("delimiter", [",", " "])
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("columns", ["ifo start end", "start end ifo", "index ifo start end duration reason"])
def test_a_column_of_detectors_may_stand_anywhere(columns, header, delimiter):
    spans = [("H1", *SPANS[0]), ("L1", SPANS[0][0], SPANS[1][1]), ("H1", *SPANS[1])]
    rows = [
        dict(index=n, ifo=ifo, start=a, end=b, duration=b - a, reason="blip")
        for n, (ifo, a, b) in enumerate(spans)
    ]
    lines = [columns.split()] * header + [[str(row[name]) for name in columns.split()] for row in rows]
    assert read("H1 and L1\n" + "\n".join(map(delimiter.join, lines))) == SPANS


def test_a_detector_with_no_prefix_does_not_share_its_rows():
    rows = [dict(start=a, end=b, ifo=ifo) for (a, b), ifo in zip(SPANS, ["H1", "CE"], strict=True)]
    assert read(rows) == SPANS[:1]
    assert segment_list("segments.txt", None, "CE") == SPANS[1:]
    with pytest.raises(ValueError, match="'H1L1' in it is not one"):
        read([*rows, dict(start=1, end=2, ifo="H1L1")])


@pytest.mark.parametrize("row", ["H1,{},{}", "{},{},H1", "{},{},blip"])
def test_a_damaged_first_row_with_a_word_in_it_is_not_taken_for_a_title(row):
    with pytest.raises(ValueError, match="line 1: 'n/a' is not a number"):
        read(row.format("n/a", SPANS[0][1]) + "\n" + row.format(*SPANS[1]))
