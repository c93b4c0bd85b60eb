"""The same problems, put to other tools. Each returns what is needed to check that the answers agree."""

import contextlib
import io
import logging
import warnings

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog


@contextlib.contextmanager
def quietly():
    logging.disable(logging.WARNING)
    with (
        warnings.catch_warnings(),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        warnings.simplefilter("ignore")
        yield


def pypsa_prices(scenario, rows):
    """Prices by bus, from one optimisation over these periods."""
    import pypsa

    market, suppliers, network = scenario.market.iloc[rows], scenario.suppliers, pypsa.Network()
    loads = market[["demand"]] if scenario.loads is None else scenario.loads.iloc[rows]
    costs = suppliers["theta1"].to_numpy() + np.outer(
        market.get("fuel_price", 0 * market["demand"]), suppliers.get("theta2", 0 * suppliers["theta1"])
    )
    with quietly():
        network.set_snapshots(range(len(market)))
        network.add("Bus", loads.columns)
        network.add("Load", loads.columns, bus=loads.columns, p_set=loads.reset_index(drop=True))
        network.add(
            "Generator",
            suppliers.index,
            bus=suppliers.get("bus", "demand"),
            p_nom=suppliers["p_max"],
            marginal_cost=pd.DataFrame(costs, columns=suppliers.index),
            marginal_cost_quadratic=suppliers["beta"] / 2,
        )
        if (lines := scenario.lines) is not None:
            network.add(
                "Line",
                lines.index,
                bus0=lines["from_bus"],
                bus1=lines["to_bus"],
                x=lines["reactance"],
                s_nom=lines["limit"],
            )
        network.optimize(solver_name="highs", log_to_console=False, io_api="direct")
    return network.buses_t.marginal_price[loads.columns].to_numpy()


def pypsa_auction(scenario):
    """A network of hourly periods and flat costs, with the auction's rules for ramps, commitment and storage."""
    import pypsa

    units = scenario.suppliers.drop(index=scenario.storage.index)
    lines, links, storage, loads = scenario.lines, scenario.links, scenario.storage, scenario.loads
    attributes = {f"ramp_limit_{way}": units[f"ramp_{way}"] / units["p_max"] for way in ("up", "down")}
    if "start_cost" in units:
        attributes |= {
            "committable": True,
            "p_min_pu": units["p_min"] / units["p_max"],
            "start_up_cost": units["start_cost"],
            "stand_by_cost": units["no_load_cost"],
            "min_up_time": units["min_up"].astype(int),
            "min_down_time": units["min_down"].astype(int),
            "up_time_before": units["initial_hours"].clip(lower=0).astype(int),
            "down_time_before": (-units["initial_hours"]).clip(lower=0).astype(int),
            "ramp_limit_start_up": units[["p_min", "ramp_up"]].max(axis=1) / units["p_max"],
            "ramp_limit_shut_down": units[["p_min", "ramp_down"]].max(axis=1) / units["p_max"],
        }
    with quietly():
        network = pypsa.Network()
        network.set_snapshots(loads.index.rename(None))
        network.add("Bus", loads.columns)
        network.add("Load", loads.columns, bus=loads.columns, p_set=loads)
        network.add(
            "Generator",
            units.index,
            bus=units["bus"],
            p_nom=units["p_max"],
            marginal_cost=units["theta1"],
            **attributes,
        )
        network.add(
            "Line",
            lines.index,
            bus0=lines["from_bus"],
            bus1=lines["to_bus"],
            x=lines["reactance"] / 100,
            s_nom=lines["limit"],
        )
        network.add(
            "Link", links.index, bus0=links["from_bus"], bus1=links["to_bus"], p_nom=links["p_max"], p_min_pu=-1
        )
        network.add(
            "StorageUnit",
            storage.index,
            bus=storage["bus"],
            p_nom=storage["power"],
            max_hours=storage["energy"] / storage["power"],
            efficiency_store=storage["efficiency"] ** 0.5,
            efficiency_dispatch=storage["efficiency"] ** 0.5,
            state_of_charge_initial=storage["initial"],
        )
    return network


def pypsa_cost_by_days(network, gap):
    """The total cost, with each day solved in turn. PyPSA itself carries output and status over midnight."""

    def keep_charge(network, day):
        last = network.model["StorageUnit-state_of_charge"].sel(snapshot=day[-1], drop=True)
        network.model.add_constraints(last >= network.storage_units["state_of_charge_initial"], name="kept")

    cost = 0.0
    with quietly():
        for day in network.snapshots.groupby(network.snapshots.normalize()).values():
            status = network.optimize(
                day,
                extra_functionality=keep_charge,
                solver_name="highs",
                log_to_console=False,
                io_api="direct",
                mip_rel_gap=gap,
            )
            assert status == ("ok", "optimal"), status
            cost += network.objective
            network.storage_units["state_of_charge_initial"] = network.storage_units_t.state_of_charge.loc[day[-1]]
    return cost


def matpower_case(path):
    from matpowercaseframes import CaseFrames

    frames = CaseFrames(str(path))
    case = {name: getattr(frames, name).to_numpy(float, copy=True) for name in ("bus", "gen", "branch", "gencost")}
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))
    return case | {"version": "2", "baseMVA": frames.baseMVA}


def sparse_lp_cost(path):
    """Read a case whose costs are linear, and solve one LP in outputs, flows and angles."""
    case = matpower_case(path)
    bus, base, is_on = case["bus"], case["baseMVA"], case["gen"][:, 7] > 0
    gen, cost, branch = case["gen"][is_on], case["gencost"][is_on], case["branch"][case["branch"][:, 10] > 0]
    assert not cost[:, 4].any()

    def at(buses):
        places = pd.Index(bus[:, 0]).get_indexer(buses), np.arange(len(buses))
        return sparse.csr_array((np.ones(len(buses)), places), shape=(len(bus), len(buses)))

    ends = at(branch[:, 0]) - at(branch[:, 1])
    reactance = branch[:, 3] * np.where(branch[:, 8] == 0, 1, branch[:, 8])
    shift = np.radians(branch[:, 9]) * base
    rating = np.where(branch[:, 5] == 0, np.inf, branch[:, 5])[:, None]
    by_angle = np.sort((np.radians(branch[:, 11:13]) * base - shift[:, None]) / reactance[:, None])
    angles = np.where(bus[:, [1]] == 3, 0, [-np.inf, np.inf])
    answer = linprog(
        np.append(cost[:, 5], np.zeros(len(branch) + len(bus))),
        A_eq=sparse.block_array([[at(gen[:, 0]), -ends, None], [None, -sparse.diags_array(reactance), ends.T]]),
        b_eq=np.append(bus[:, 2] + bus[:, 4], shift),
        bounds=np.vstack([gen[:, [9, 8]], np.clip(by_angle, -rating, rating), angles]),
    )
    return answer.fun + cost[:, 6].sum()


def pypower_solution(case, angle_limits=False):
    from pypower.api import ppoption, rundcopf

    return rundcopf(case, ppoption(VERBOSE=0, OUT_ALL=0, OPF_IGNORE_ANG_LIM=not angle_limits, OPF_ALG_DC=200))
