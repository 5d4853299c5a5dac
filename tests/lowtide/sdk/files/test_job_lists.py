import json
from pathlib import Path

import pandas as pd
import pytest

from lowtide import InvalidInputError
from lowtide.data.times import DAY, HOUR, parse_duration
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.job_lists import read_jobs


def jobs_in(content, **hints):
    Path("jobs").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_jobs(Path("jobs"), Hints(**hints))


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("PT2H", 2 * HOUR),
        ("P1DT1H30M", DAY + 5400),
        ("PT0,5H", 1800),
        ("02:00:30", 2 * HOUR + 30),
        ("1-00:00:00", DAY),
        ("1-12:30", DAY + 12.5 * HOUR),
        ("0 days 02:00:00", 2 * HOUR),
    ],
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds
    assert jobs_in(f'id,duration\na,"{text}"\n') == [{"id": "a", "duration": seconds / HOUR}]


@pytest.mark.parametrize("text", ["1:30", "P1M", "P1Y", "P", "PT", "P1DT", "1:99:00", "8-12"])
def test_what_could_be_two_lengths_is_refused(text):
    with pytest.raises(InvalidInputError, match="is not a duration"):
        parse_duration(text)


JOBS = [
    {"id": "a", "duration": 1.5, "power_kw": 1200.5, "start": "2027-03-04T18:00:00", "deadline": "07:00"},
    {"id": "b", "duration": 2, "deadline": "2027-03-14T12:00:00", "interruptible": True, "grids": ["DE", "ES"]},
]
TYPED = (
    "id,duration,power,start,deadline,interruptible,grids\n"
    'a,1.5,"1,200.5",04.03.2027 18:00,07:00,,\nb,2,N/A,,14.03.2027 12:00,yes,DE|ES\n'
)
FORMS = {
    "typed": TYPED,
    "german": TYPED.replace(",", ";").replace("1.5", "1,5").replace('"1;200.5"', "1.200,5").replace("yes", "WAHR"),
    "american": TYPED.replace("04.03.2027 18:00", "3/4/2027 6:00 PM").replace("14.03.2027", "3/14/2027"),
    "both marks": TYPED.replace("1.5", '"1,5"'),
    "minutes": TYPED.replace("duration", "Duration (min)").replace("1.5", "90").replace("b,2", "b,120"),
    "margins": "Night jobs\n\n" + TYPED + "# checked\n" + TYPED.split("\n")[0] + "\n",
    "pasted": "```csv\n" + TYPED.replace("grids\n", "grids\n-,-,-,-,-,-,-\n") + "```\n",
    "json": json.dumps({"jobs": JOBS}),
    "parquet": pd.DataFrame(JOBS).to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_job_lists_read_as_other_tables_do(form):
    assert jobs_in(FORMS[form]) == JOBS


def test_a_stated_zone_is_kept():
    [job] = jobs_in("start (UTC+1),deadline\n2027-03-04 18:00,2027-03-05 07:00+02:00\n", timezone="Asia/Tokyo")
    assert job == {"start": "2027-03-04T17:00:00Z", "deadline": "2027-03-05T05:00:00Z"}


def test_remarks_and_odd_spellings_get_a_note(capsys):
    assert len(jobs_in("id,grid,remarks,owner\na,office,fine,Ann\nb,OFFICE,,\n")) == 2
    notes = capsys.readouterr().err
    assert "skipped the columns 'remarks', 'owner'" in notes
    assert "'office', 'OFFICE' are read as different grids" in notes


@pytest.mark.parametrize("name", ["dedline", "Finish by", "region", "power (PS)", "maxDuration"])
def test_what_may_be_a_limit_is_not_skipped(name):
    with pytest.raises(InvalidInputError, match="=ignore"):
        jobs_in(f"id,{name}\na,1\n")
    assert jobs_in(f"id,{name}\na,1\n", columns={name: "ignore"}) == [{"id": "a"}]


def test_an_unclear_date_is_asked_about():
    with pytest.raises(InvalidInputError, match=r"line 2: .*--date-order"):
        jobs_in("id,start\na,04/03/2027 18:00\n")


@pytest.mark.parametrize("rows", ["min,1\nmax,1", "a,2\nmean,2", "a,2\ntotal,3"])
def test_a_job_named_like_a_summary_is_kept(rows):
    assert len(jobs_in(f"id,duration\n{rows}\n")) == 2


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("id,duration\n", "no jobs"),
        ("id,duration\na,1\nb,2\nTotal,3\n", "line 4: it could be a job or the total"),
        *((f"id,{field}\na,#N/A\n", "line 2: .*#N/A") for field in ("deadline", "power", "grids", "interruptible")),
        ("id,ready\na,\nb,now\nc,2027-03-04 18:00\n", "ready=ignore"),
        ("id,Frist\na,04.03.2027\n", "Frist=ignore"),
        ("id,by\na,07:00\n", "by=ignore"),
        ("id,duration,unit\na,30,min\n", "unit=ignore"),
        ("id,duration (months)\na,1\n", "convert the column"),
        ("id,deadline (EST)\na,2027-07-04 18:00\n", "line 2: .*--timezone"),
        ("id,deadline\na,2027-07-04 18:00 CET\n", "line 2: .*--timezone"),
        ("Time zone: EST\nid,deadline\na,07:00\n", "--timezone"),
        ("Time zone: Tokyo\nid,deadline\na,07:00\n", "unknown time zone"),
        ("id,hours (JST)\na,22-06\n", "timezone column"),
        ("id,utc_offset\na,+05:30\n", "line 2: .*whole hours"),
    ],
)
def test_what_would_lose_a_job_or_a_limit_is_refused(content, cause):
    with pytest.raises(InvalidInputError, match=cause):
        jobs_in(content)


def test_remarks_may_look_like_dates_and_a_word_for_nothing_gets_a_note(capsys):
    assert jobs_in("id,deadline,remarks,why\na,N/A,2027-03-04,see ticket 12\n") == [{"id": "a"}]
    assert "deadline: 'N/A', first on line 2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "role", "value"),
    [
        ("duration_mins", None, 0.5),
        ("duration_mins", "duration", 0.5),
        ("duration_sec", "duration_h", 30 / HOUR),
        ("minutes_needed", "duration", 0.5),
        ("min_runtime", "duration", 30),
        ("runtime", "duration_min", 0.5),
        ("watts", "power", 0.03),
        ("watts", "power_kw", 0.03),
    ],
)
def test_a_stated_unit_is_used(name, role, value):
    [job] = jobs_in(f"id,{name}\na,30\n", columns={name: role} if role else {})
    assert list(job.values()) == ["a", pytest.approx(value)]


def test_a_title_may_state_the_units():
    jobs = jobs_in("Durations are in minutes and power in W\nid,duration,power\na,30,500\n")
    assert jobs == [{"id": "a", "duration": 0.5, "power_kw": 0.5}]


def test_an_unknown_unit_is_asked_about(capsys):
    with pytest.raises(InvalidInputError, match="=duration_min"):
        jobs_in("id,czas (minuty)\na,30\n", columns={"czas (minuty)": "duration"})
    jobs_in("id,runtime\na,30\n", columns={"runtime": "duration"})
    assert "'runtime' is read in hours" in capsys.readouterr().err


def test_a_role_for_another_file_leaves_the_list_alone():
    assert jobs_in("start\n2027-03-04 18:00\n", columns={"start": "time"}) == [{"start": "2027-03-04T18:00:00"}]


@pytest.mark.parametrize(
    ("content", "zones"),
    [
        ("Time zone: Asia/Tokyo\nid,timezone\na,\nb,Europe/Paris\n", ["Asia/Tokyo", "Europe/Paris"]),
        ("All times are UTC+10\nid,deadline\na,07:00\n", ["Etc/GMT-10"]),
        ("Exported at 10:00 UTC\nid,deadline\na,07:00\n", [None]),
        ("id,utc_offset\na,+09:00\nb,-5\nc,\n", ["Etc/GMT-9", "Etc/GMT+5", None]),
    ],
)
def test_a_title_or_an_offset_gives_jobs_their_zone(content, zones):
    assert [job.get("timezone") for job in jobs_in(content, timezone="Europe/Berlin")] == zones


@pytest.mark.parametrize(("day", "zone", "hour"), [("2027-01-04", None, 23), ("2027-07-04", "America/New_York", 22)])
def test_an_abbreviation_is_read_where_it_is_clear(day, zone, hour):
    assert jobs_in(f"deadline (EST)\n{day} 18:00\n", timezone=zone) == [{"deadline": f"{day}T{hour}:00:00Z"}]


def test_one_cells_zone_is_its_own():
    rows = "2027-07-04 18:00,,Asia/Tokyo\n2027-07-04 18:00 CET/CEST,2027-07-05 18:00,\n"
    assert jobs_in("start,deadline (JST),timezone\n" + rows) == [
        {"start": "2027-07-04T18:00:00", "timezone": "Asia/Tokyo"},
        {"start": "2027-07-04T16:00:00Z", "deadline": "2027-07-05T09:00:00Z"},
    ]


def test_a_list_of_weekdays_in_json_is_kept():
    assert jobs_in(json.dumps([{"id": "a", "weekdays": ["mon", "tue"]}])) == jobs_in('id,weekdays\na,"mon,tue"\n')
