"""The importers on large inputs, with start-up. Rows: work, seconds, peak MB."""

import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.auction import pglib
from benchmarks.cases import command

REGIONS = {"NSW1": 120, "QLD1": 110, "VIC1": 100, "SA1": 90, "TAS1": 40}  # units that offer energy
SERVICES = [f"{way}{speed}" for way in ("RAISE", "LOWER") for speed in ("1SEC", "6SEC", "60SEC", "5MIN", "REG")]
BANDS_IN_USE = 7  # of ten. Each is a row of offers.csv, and memory follows their number
DAYS = pd.date_range("2024-08-01", periods=31)
STAMP = "%Y/%m/%d %H:%M:%S"


def numbered(name):
    return ",".join(f"{name}{band}" for band in range(1, 11))


def joined(values):
    return ",".join(map(str, values))


def write(folder, table, header, days_of_rows):
    """One of AEMO's monthly archives. Returns its number of rows."""
    count, name = 0, table.split(",")[1]
    archive = zipfile.ZipFile(folder / f"{name}.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    with archive, archive.open(f"{name}.CSV", "w", force_zip64=True) as file:
        file.write(f"C,SETP.WORLD,{name}\r\nI,{table},1,{header}\r\n".encode())
        for rows in days_of_rows:
            count += len(rows)
            file.write((f"D,{table},1," + f"\r\nD,{table},1,".join(rows) + "\r\n").encode())
        file.write(b'C,"END OF REPORT"\r\n')
    return count


def intervals(day):
    return pd.date_range(day + pd.Timedelta("4h5min"), periods=288, freq="5min").strftime(STAMP)


def write_month(folder):
    """Every tenth unit is a battery, and every fifth offers all ten frequency services. Returns the rows of offers."""
    random = np.random.default_rng(0)
    homes = [region for region, count in REGIONS.items() for _ in range(count)]
    types = ["GENERATOR" if k % 10 else "BIDIRECTIONAL" for k in range(len(homes))]
    bids = []
    for k, kind in enumerate(types):
        bids += [(f"UNIT{k},ENERGY,GEN", 1)] + [(f"UNIT{k},ENERGY,LOAD", 0)] * (kind == "BIDIRECTIONAL")
        bids += [(f"UNIT{k},{service},GEN", 1) for service in SERVICES if k % 5 == 0]
    prices = [joined(np.sort(random.uniform(-100, 200, 10) + 300 * sells).round(2)) for _, sells in bids]
    shares = (np.arange(10) < BANDS_IN_USE) / BANDS_IN_USE
    curves = [joined(random.multinomial(200, random.permutation(shares))) for _ in range(1000)]

    def volumes(day):
        date, chosen = day.strftime(STAMP), random.integers(len(curves), size=(48, len(bids))).tolist()
        return [
            f"{date},{bid},{end},{date},{date},{t + 1},1,190,0,12,12,,,,,{curves[curve]},{date},200,,"
            for t, end in enumerate(intervals(day))
            for (bid, _), curve in zip(bids, chosen[t // 6], strict=True)
        ]

    def targets(day):
        rest = ",0" * 60  # the frequency services
        return [
            f"{end},UNIT{k},0,{mw:.3f},190{rest}"
            for end in intervals(day)
            for k, mw in enumerate(random.uniform(0, 190, len(homes)).tolist())
        ]

    write(
        folder,
        "PARTICIPANT_REGISTRATION,DUDETAILSUMMARY",
        "DUID,START_DATE,DISPATCHTYPE,REGIONID,PARTICIPANTID,TRANSMISSIONLOSSFACTOR",
        [[f"UNIT{k},2024/07/01 00:00:00,{types[k]},{home},OWNER{k % 23},0.97" for k, home in enumerate(homes)]],
    )
    write(
        folder,
        "DISPATCH,PRICE",
        "SETTLEMENTDATE,REGIONID,RRP",
        ([f"{end},{r},{random.uniform(200, 500):.2f}" for end in intervals(day) for r in REGIONS] for day in DAYS),
    )
    header = "SETTLEMENTDATE,DUID,INTERVENTION,TOTALCLEARED,AVAILABILITY," + joined(f"OTHER{k}" for k in range(60))
    write(folder, "DISPATCH,UNIT_SOLUTION", header, map(targets, DAYS))
    write(
        folder,
        "BID,BIDDAYOFFER_D",
        f"SETTLEMENTDATE,DUID,BIDTYPE,DIRECTION,{numbered('PRICEBAND')}",
        ([f"{day:{STAMP}},{bid},{bands}" for (bid, _), bands in zip(bids, prices, strict=True)] for day in DAYS),
    )
    header = (
        "SETTLEMENTDATE,DUID,BIDTYPE,DIRECTION,INTERVAL_DATETIME,BIDSETTLEMENTDATE,OFFERDATE,PERIODID,VERSIONNO,"
        "MAXAVAIL,FIXEDLOAD,ROCUP,ROCDOWN,ENABLEMENTMIN,ENABLEMENTMAX,LOWBREAKPOINT,HIGHBREAKPOINT,"
        f"{numbered('BANDAVAIL')},LASTCHANGED,PASAAVAILABILITY,MR_CAPACITY,ENERGYLIMIT"
    )
    return write(folder, "BID,BIDPEROFFER_D", header, map(volumes, DAYS))


def aemo_month():
    with tempfile.TemporaryDirectory() as downloads, tempfile.TemporaryDirectory() as scratch:
        rows = write_month(Path(downloads))
        yield (
            f"import aemo, a month of {REGIONS['NSW1']} units with {BANDS_IN_USE} bands each, of {rows:,} rows",
            *command("import", "aemo", downloads, "--region", "NSW1", "--out", Path(scratch, "out")),
        )


def matpower_case():
    with tempfile.TemporaryDirectory() as scratch:
        case = pglib("opf", "pglib_opf_case9241_pegase.m")
        yield "import matpower, 9,241 buses", *command("import", "matpower", case, "--out", Path(scratch, "out"))


MEASURES = aemo_month, matpower_case
