"""The spot market of the Japan Electric Power Exchange: bid curves, prices, and the areas that split apart."""

import re

import numpy as np
import pandas as pd

from ifmarket.caveats import collecting, warn
from ifmarket.errors import InputError, check_choice
from ifmarket.importers.exchanges import assembly
from ifmarket.importers.exchanges.assembly import Parts, Suppliers, joined, periods_in_words
from ifmarket.importers.exchanges.cells import Cells, plain, whole_number
from ifmarket.importers.exchanges.files import Download, Files, downloads
from ifmarket.inputs.curves import COLUMNS
from ifmarket.inputs.scenario import Scenario

AREAS = {
    **{"Hokkaido": "北海道", "Tohoku": "東北", "Tokyo": "東京", "Chubu": "中部", "Hokuriku": "北陸"},
    **{"Kansai": "関西", "Chugoku": "中国", "Shikoku": "四国", "Kyushu": "九州"},
}
SYSTEM_PRICE, AREA_PRICE = "システムプライス", "エリアプライス"
TIME = {"day": "電力受渡日|受渡日|年月日", "slot": "商品コード|時刻コード"}
CURVES = {**TIME, "price": "入札価格", "supply": "売入札量累積", "demand": "買入札量累積", "group": "分断エリア連番"}
SPLITS = {**TIME, "areas": "エリアグループ", "group": CURVES["group"]}
SYSTEM = -1  # our number for the whole market, beside JEPX's for the groups
ALONE = -2  # and for an area that is in no group
KWH_IN_MWH = 1000
MINUTES = 30
SETTINGS = {"currency": "JPY", "price_floor": 10, "price_cap": 999_990, "offers": {"price_tick": 10, "mw_tick": 0.1}}
# Why curves may not clear at the published price
SPLIT = "The market split, and these are the system's curves. Add spot_splitting_areas and the groups' curves."
BLOCKS = "Block bids may have set the price, or the files are not of the same auction."


def import_jepx(files: Files, *, area: str | None = None, suppliers: Suppliers = None) -> Scenario:
    """Give JEPX's spot_bid_curves, spot_summary and spot_splitting_areas files, or their folder.

    An `area`, such as Tokyo, gets its own price, and its group's curves when the market splits. Without one, both
    are the system's. `suppliers` is a table of your own units, or its file.
    """
    area = _area(area)
    with collecting() as warnings:
        curves, summary, splits = _read(files, area)
        if curves is not None:
            curves = _curves_of(area, curves, splits)
        if curves is None and summary is None:
            raise InputError(f"JEPX's files hold no curves of {area or 'the system'}. Add spot_summary.", *warnings)
        prices = assembly.completed(None if summary is None else summary["price"], curves)
        is_split = pd.Series(False, prices.index)
        if summary is not None:
            is_split = summary["is_split"].reindex(prices.index, fill_value=False)
        if area is None and is_split.any():
            warn(
                f"These are the system's price and curves. In {periods_in_words(prices.index[is_split])} the market "
                "split, and units were paid their area's price. For that, give --area."
            )
        if curves is not None:
            lacks_group = prices.index[is_split & (area is not None and splits is None)]
            assembly.compare_prices(prices, curves, dict.fromkeys(lacks_group, SPLIT), BLOCKS)
        assembly.warn_of_gaps(prices.index, MINUTES)
        warn("Periods are the starts of half-hours in Japan's time. Prices were converted from yen per kWh to per MWh.")
    scenario = assembly.scenario_of(f"JEPX {area or 'system'}", prices, curves, suppliers, SETTINGS)
    scenario.warnings += warnings
    scenario.origin = {"command": "import jepx", "settings": {"area": area}}
    return scenario


def _area(word: str | None) -> str | None:
    if word is None or word.lower() == "system":
        return None
    area = next((name for name, japanese in AREAS.items() if word == japanese), word.capitalize())
    check_choice("area", area, AREAS)
    return area


def _read(files: Files, area: str | None) -> tuple[pd.DataFrame | None, ...]:
    """The curves, the summary and the splits, each from all its files."""
    curves: Parts = []
    summaries: Parts = []
    splits: Parts = []
    unread = []
    for file in downloads(files, "cp932"):
        head = plain(file.head())
        if CURVES["supply"] in head or CURVES["demand"] in head:
            curves.append((file.name, _read_curves(file)))
        elif SPLITS["areas"] in head:
            splits.append((file.name, _read_splits(file)))
        elif SYSTEM_PRICE in head and re.search(TIME["slot"], head):
            summaries.append((file.name, _read_summary(file, area)))
        else:
            unread.append(file.name)
    assembly.report_unread("JEPX", unread, bool(curves or summaries), "spot_bid_curves or spot_summary")
    return joined(curves), joined(summaries), joined(splits)


def _periods(cells: Cells) -> pd.Index:
    slot = cells.parsed("slot", whole_number, "is not the number of a half-hour.")
    cells.refuse(~slot.between(1, 48), "slot", "is not a half-hour from 1 to 48.")
    return pd.Index(cells.days("day") + pd.to_timedelta((slot - 1) * MINUTES, unit="min"), name="period")


def _groups(cells: Cells) -> np.ndarray:
    if "group" not in cells.columns:
        return np.full(len(cells.raw.cells), SYSTEM)
    return cells.parsed("group", lambda text: whole_number(text) if text else SYSTEM, "is not a group.").to_numpy()


def _check_unit(cells: Cells, name: str, unit: str) -> None:
    stated = re.search(r"\((.+)\)", plain(cells.header(name)))
    if stated and stated[1] != plain(unit):
        raise InputError(f"{cells.raw.name}, column {cells.header(name)}: JEPX publishes it in {unit}.")


def _read_curves(file: Download) -> pd.DataFrame:
    """A row for each period, group and price."""
    cells = Cells.read(file, CURVES, ".", optional=["group"])
    for name, unit in zip(COLUMNS, ("円/kWh", "MW", "MW"), strict=True):
        _check_unit(cells, name, unit)
    rows = cells.numbers(*COLUMNS).assign(period=_periods(cells), group=_groups(cells))
    for name in COLUMNS:
        cells.refuse(rows[name] < 0, name, "is negative.")
    rows["price"] = (rows["price"] * KWH_IN_MWH).round(6)
    # JEPX draws the step at a price of zero with two rows: its foot and its top.
    points = rows.groupby(["period", "group", "price"])
    tops = points.transform("max")
    is_top = (rows[["supply", "demand"]] == tops).any(axis=1)
    rise = tops.loc[rows.sort_values("price", kind="stable").index].groupby([rows["period"], rows["group"]]).diff()
    rise = rise.reindex(rows.index)
    cells.refuse(is_top & (rise["supply"] < 0), "supply", "is less than the supply at a lower price.")
    cells.refuse(is_top & (rise["demand"] > 0), "demand", "is more than the demand at a lower price.")
    return points.max().reset_index(["group", "price"])


def _read_summary(file: Download, area: str | None) -> pd.DataFrame:
    """Each period's price, and whether the areas' prices differ."""
    headers = {**TIME, "system": SYSTEM_PRICE} | {name: AREA_PRICE + japanese for name, japanese in AREAS.items()}
    cells = Cells.read(file, headers, ".", optional=[name for name in AREAS if name != area])
    _check_unit(cells, area or "system", "円/kWh")
    areas = [name for name in AREAS if name in cells.columns]
    prices = (cells.numbers("system", *areas, may_be_empty=True) * KWH_IN_MWH).round(6)
    rows = pd.DataFrame({"price": prices[area or "system"], "is_split": prices[areas].nunique(axis=1) > 1})
    return assembly.once_each(cells, rows.set_axis(_periods(cells)), "slot")


def _read_splits(file: Download) -> pd.DataFrame:
    """A row for each period and group, with the names of its areas."""
    cells = Cells.read(file, SPLITS, ".")
    known = "|".join([SYSTEM_PRICE, *AREAS.values()])

    def areas(text: str) -> str | None:
        return text if re.fullmatch(rf"(?:(?:{known})[\W・]*)+", text) else None

    names = cells.parsed("areas", areas, "is not a list of JEPX's areas.")
    groups = _groups(cells)
    cells.refuse((groups == SYSTEM) & (names != SYSTEM_PRICE), "group", "is not a group.")
    return pd.DataFrame({"areas": names, "group": groups}).set_axis(_periods(cells))


def _curves_of(area: str | None, curves: pd.DataFrame, splits: pd.DataFrame | None) -> pd.DataFrame | None:
    """The curves of the system, or in each period those of the group that holds the area."""
    group = pd.Series(SYSTEM, curves.index.unique())
    split = curves.index[curves["group"] != SYSTEM].unique()
    if area is None and len(split):
        warn("The curves of the groups of areas were not used.")
    if area is not None:
        unlisted = split if splits is None else split.difference(splits.index)
        if len(unlisted):
            raise InputError(
                f"The market split in {periods_in_words(unlisted)}, and no file says which group held {area}. "
                "Add spot_splitting_areas for those days."
            )
    if area is not None and splits is not None:
        groups = splits[splits["group"] != SYSTEM]
        own = groups["group"][groups["areas"].str.contains(AREAS[area])].groupby(level=0)
        if (is_twice := own.nunique() > 1).any():
            raise InputError(f"{area} is in two groups in {periods_in_words(is_twice.index[is_twice])}.")
        group = group.mask(
            group.index.isin(groups.index.union(split)), own.first().reindex(group.index, fill_value=ALONE)
        )
        if (group >= 0).any():
            warn(f"{area} has its group's curves in {periods_in_words(group.index[group >= 0])}: the market split.")
        if (group == ALONE).any():
            alone = periods_in_words(group.index[group == ALONE])
            warn(f"{area} was split from all other areas in {alone}. JEPX publishes no curves for a single area.")
    chosen = curves.loc[curves["group"].to_numpy() == group[curves.index].to_numpy(), COLUMNS]
    lacking = group.index[group != ALONE].difference(chosen.index.unique())
    if len(lacking):
        warn(
            f"The files have curves of other areas, but not of {area or 'the system'}, in {periods_in_words(lacking)}."
        )
    return chosen if len(chosen) else None
