import json
from pathlib import Path

import numpy as np
import pytest

from lowtide import Basis
from lowtide.data.times import HOUR, parse_time
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.reading import read_forecasts
from tests.support.files import assert_values, hourly, read

DIRECT = Basis("direct")
FROM = "Net Generation (MW) from"


def balance(fuels, *rows):
    header = "Balancing Authority,Data Date,UTC Time at End of Hour,Sum(Valid DIBAs) (MW),"
    header += ",".join(f"{FROM} {fuel}" for fuel in fuels) + ",Region\n"
    return header + "".join(f"{grid},x,{stamp},7,{amounts},NW\n" for grid, stamp, amounts in rows)


ADJUSTED = balance(
    ["Natural Gas", "Wind", "Natural Gas (Imputed)", "Natural Gas (Adjusted)", "Wind (Adjusted)"],
    ("ABC", "02/03/2023 1:00:00 AM", '"90,000","1,000","1,000","1,000","1,000"'),
    ("ABC", "02/03/2023 2:00:00 AM", "5,0,,,0"),
)
HYBRID = "Solar with Integrated Battery Storage"
STORAGE = balance(
    [
        "Coal",
        "Battery Storage",
        "Pumped Storage",
        HYBRID,
        "Battery Storage (Adjusted)",
        "Solar witho Integrated Battery Storage (Adjusted)",
    ],
    ("ABC", "02/03/2025 1:00:00 AM", "100,500,100,200,500,200"),
    ("ABC", "02/03/2025 2:00:00 AM", "100,-500,,-80,-500,-80"),
)
NESO = "Datetime (UTC),Actual Carbon Intensity (gCO2/kWh),Forecast Carbon Intensity (gCO2/kWh),Index\n"
NESO += "2025-05-01T00:00Z,100,111,low\n2025-05-01T00:30Z,120,112,low\n"
ODRE = "Périmètre;Nature;Date;Heure;Date - Heure;Gaz (MW);Gaz - CCG (MW);Nucléaire (MW);Pompage (MW);"
ODRE += "Taux de CO2 (g/kWh)\nFrance;Données;2025-07-01;02:00;2025-07-01T02:00:00+02:00;10;9;90;-50;41\n"
RTE = "Périmètre\tNature\tDate\tHeures\tGaz\tNucléaire\t Stockage batterie\tTaux de Co2\n" + "".join(
    f"France\tDonnées\t2025-01-01\t01:{minute}\t{cells}\t\n"
    for minute, cells in (("00", "1\t9\tND\t30"), ("15", "\t\t\t"), ("30", "1\t9\tND\t32"))
)
SMARD = "Datum;Uhrzeit;Erdgas[MWh];Photovoltaik[MWh];Pumpspeicher[MWh]\n01.02.2025;01:00;1.500;500;0\n"
SMARD_NEW = "Datum von;Datum bis;Erdgas [MWh] Originalauflösungen;Kernenergie [MWh] Berechnete Auflösungen;"
SMARD_NEW += "Photovoltaik [MWh] Originalauflösungen\n01.02.2025 01:00;01.02.2025 01:15;1.500,00;-;500,00\n"
SMARD_ENGLISH = "Start date;End date;Fossil gas [MWh] Calculated resolutions;Photovoltaics [MWh] Original resolutions\n"
SMARD_ENGLISH += "Feb 1, 2025 1:00 AM;Feb 1, 2025 2:00 AM;1,500;500\n"
ENTSOE = "MTU (CET/CEST),Fossil Gas (MW),Hydro Pumped Storage (MW),Energy storage (MW)\n"
ENTSOE += "01/02/2025 01:00:00 - 01/02/2025 02:00:00,1,1,9\n01/02/2025 02:00:00 - 01/02/2025 03:00:00,1,N/A,-9\n"
HOME = "entity_id,state,last_changed\nsensor.hall_temperature,19.5,2025-02-01T00:00:09.000Z\n" + "".join(
    f"sensor.co2_intensity,{state},2025-02-01T0{hour}:0{minute}:07.120Z\n"
    for hour, (minute, state) in enumerate([(2, 300), (1, "unavailable"), (4, 320), (0, 330)])
)
MAPS = [
    {"carbonIntensity": value, "datetime": f"2025-02-01T0{hour}:00:00.000Z", "emissionFactorType": "direct"}
    for hour, value in enumerate([10, None, 30.5])
]
SDK = [
    {"location": "eastus", "time": f"2025-02-01T0{hour}:00:00+00:00", "rating": 400 + hour, "duration": "01:00:00"}
    for hour in range(2)
]
SDK_FILE = {"Date": "2025-03-01T00:00:00Z", "Emissions": [{key.title(): row[key] for key in row} for row in SDK]}
POINTS = [{"location": "eastus", "timestamp": row["time"], "duration": 60, "value": row["rating"]} for row in SDK]
SDK_FORECAST = [{"generatedAt": SDK[0]["time"], "optimalDataPoints": POINTS[:1], "forecastData": POINTS}]
CASES = {
    "eia adjusted": (ADJUSTED, "ABC", Basis(), "2023-02-03", [250.5, 490]),
    "eia storage": (STORAGE, "ABC", Basis(), "2025-02-03", [233.5, 820]),
    "neso": (NESO, "GB", DIRECT, "2025-05-01", [100, 120]),
    "odre": (ODRE, "FR", DIRECT, "2025-07-01", [41]),
    "rte": (RTE.encode("cp1252"), "FR", DIRECT, "2025-01-01", [30, 32]),
    "smard": (SMARD, "data", Basis(), "2025-02-01", [378.75]),
    "smard regrouped": (SMARD.replace("1.500", "1,500"), "data", Basis(), "2025-02-01", [378.75]),
    "smard new": (SMARD_NEW, "data", Basis(), "2025-02-01", [378.75]),
    "smard english": (SMARD_ENGLISH, "data", Basis(), "2025-02-01", [378.75]),
    "entsoe": (ENTSOE, "data", Basis(), "2025-02-01", [257, 490]),
    "home assistant": (HOME, "sensor.co2_intensity", Basis(), "2025-02-01", [300, np.nan, 320, 330]),
    "maps": (json.dumps({"zone": "DE", "history": MAPS}), "DE", DIRECT, "2025-02-01", [10, np.nan, 30.5]),
    "maps lines": (
        "\n".join(json.dumps(row | {"zone": "DE"}) for row in MAPS).encode("utf-16"),
        *("DE", DIRECT, "2025-02-01", [10, np.nan, 30.5]),
    ),
    "sdk": (json.dumps(SDK, indent=2), "eastus", Basis(), "2025-02-01", [400, 401]),
    "sdk file": (json.dumps(SDK_FILE), "eastus", Basis(), "2025-02-01", [400, 401]),
}


@pytest.mark.parametrize("case", CASES)
def test_each_layout_needs_no_flag(case):
    content, grid, basis, start, values = CASES[case]
    [series] = read(content)
    assert (series.grid, series.basis, series.start) == (grid, basis, parse_time(start))
    assert_values(series, values)


OPEN = "date,Pumps - MW,Coal (Black) - MW,Solar (Rooftop) - MW,Emissions Intensity - kgCO₂e/MWh,Price - AUD/MWh\n"
OPEN += "2026-12-18 12:00,-200,600,900,309.18,-20\n"
CHARTS = "Date (GMT+2),Cross border electricity trading,Fossil gas,Others,Load,Renewable share of load\n"
CHARTS += ",Power (MW),Power (MW),Power (MW),Power (MW),Renewable share (%)\n2025-07-01 00:00,7,1,1,9,50\n"
EIRGRID = "DATE & TIME, CO2 INTENSITY (gCO2/kWh), REGION\n1 July 2026 00:00,263,Ireland\n"
EIRGRID_ROW = {"EffectiveTime": "01-Jul-2026 00:00:00", "FieldName": "CO2_INTENSITY", "Region": "NI", "Value": "156"}
DANISH = {"Minutes5UTC": "2026-07-01T00:00", "Minutes5DK": "2026-07-01T02:00", "PriceArea": "DK2", "CO2Emission": 99}
NYISO = "Time Stamp,Time Zone,Fuel Category,Gen MW\n"
NYISO += "02/01/2025 00:00:00,EST,Dual Fuel,1.0\n02/01/2025 00:00:00,EST,Wind,1.0\n"
TEPCO = "単位[MW平均],,,供給力\nDATE,TIME,エリア需要,火力(LNG),風力発電実績,風力出力制御量,揚水,連系線,合計\n"
TEPCO += "2026/4/1,0:00,9,1,1,5,-7,7,9\n"


@pytest.mark.parametrize(
    ("content", "grid", "start", "first", "accounting"),
    [
        (OPEN, "data", "2026-12-18T02:00", 309.18, "generation"),
        (EIRGRID, "Ireland", "2026-06-30T23:00", 263, "generation"),
        (",".join(EIRGRID_ROW.values()), "NI", "2026-06-30T23:00", 156, "generation"),
        (json.dumps({"Rows": [EIRGRID_ROW]}), "NI", "2026-06-30T23:00", 156, "generation"),
        (json.dumps({"total": 1, "limit": 9, "records": [DANISH]}), "DK2", "2026-07-01", 99, "consumption"),
        (CHARTS, "data", "2025-06-30T22:00", 595, None),
        (NYISO, "data", "2025-02-01T05:00", 250.5, None),
        (TEPCO, "data", "2026-03-31T15:00", 250.5, None),
        (hourly("time,biofuel,gas", "1,1"), "data", "2024-03-01", 360, None),
    ],
)
def test_publishers_clocks_and_accounting(content, grid, start, first, accounting, capsys):
    """Those without an accounting of their own have only a mix."""
    [series] = read(content)
    assert (series.grid, series.start, series.values[0]) == (grid, parse_time(start), pytest.approx(first))
    assert series.basis.scope == ("direct" if accounting else "lifecycle")
    assert series.basis.accounting == (accounting or "generation")
    assert not capsys.readouterr().err


@pytest.mark.parametrize(("zone", "start"), [("Australia/Sydney", "02:00"), ("Australia/Perth", "04:00")])
def test_market_time_has_no_summer_time(zone, start):
    assert read(OPEN, timezone=zone)[0].start == parse_time(f"2026-12-18T{start}")


def test_parts_of_a_source_are_not_counted_twice():
    assert read(ODRE)[0].mix["gas"].tolist() == [10]
    assert_values(read(hourly("time,gas,wind,wind onshore,wind offshore", "3,3,2,1"))[0], [250.5])


@pytest.mark.parametrize("document", [SDK_FORECAST, {"zone": "eastus", "forecast": [MAPS[0], MAPS[2]]}])
def test_published_forecasts_can_be_planned_on(document):
    Path("f.json").write_text(json.dumps(document))
    table = read_forecasts(Path("f.json"), Hints())
    assert table["grid"].tolist() == ["eastus"] * 2
    assert table["forecast"].tolist() in ([400, 401], [10, 30.5])


@pytest.mark.parametrize(
    ("authority", "day", "hours_back"),
    [("CISO", "2021-07-15", 0), ("CISO", "2023-07-15", 1), ("PJM", "2021-07-15", 0), ("ERCO", "2021-07-15", 1)],
)
def test_eias_clock_is_corrected_by_authority(authority, day, hours_back):
    [series] = read(balance(["Coal"], (authority, f"{day} 12:00", 1)))
    assert series.start == parse_time(f"{day}T12:00") - hours_back * HOUR


def test_where_a_clock_was_put_right_the_later_row_wins():
    rows = [("CISO", "2022-06-15 23:00", "1,0"), ("CISO", "2022-06-16 00:00", "0,1")]
    assert_values(read(balance(["Coal", "Wind"], *rows))[0], [11])


@pytest.mark.parametrize(
    ("name", "grid", "basis", "start", "first"),
    [
        ("files/eia_six_month_balance.csv", "AEC", Basis(), "2020-07-01T05:00", 558.2),
        ("files/neso_site_download.csv", "GB", DIRECT, "2026-01-19", 162),
        ("files/rte_eco2mix.csv", "FR", DIRECT, "2021-12-11T09:00", 73),
        ("files/smard_generation_DE.csv", "data", Basis(), "2021-08-31T22:00", 422.7),
        ("files/eirgrid-ROI_co2intensity_23.csv", "ROI", DIRECT, "2023-03-24", 156),
        ("files/nyiso-20250201rtfuelmix.csv", "data", Basis(), "2025-02-01T05:05", 299),
        ("files/tepco-eria_jukyu_202604_03.csv", "data", Basis(), "2026-03-31T15:00", 539.6),
        ("providers/electricitymaps_v3_history_DE.json", "DE", Basis(), "2024-03-05T20:00", 599),
        ("providers/neso_national_day.json", "GB", DIRECT, "2026-08-03T23:00", 158),
    ],
)
def test_real_downloads(real_data, name, grid, basis, start, first):
    [series] = read((real_data / "samples" / name).read_bytes())
    assert (series.grid, series.basis, series.start) == (grid, basis, parse_time(start))
    assert series.values[0] == pytest.approx(first, rel=1e-3)
