"""The screens, in the order in which they run."""

import copy

from ifmarket.caveats import Urgent
from ifmarket.inputs.scenario import Scenario, check_scenario
from ifmarket.screening import kinds, mismatches, readings, service

# Each may replace tables of the scenario that it is given, and returns what it found.
SCREENS = (
    readings.sentinels,
    mismatches.other_multiple_of_mw,
    kinds.unlabelled_kinds,
    readings.impossible_output,
    readings.impossible_prices,
    readings.repeated_rows,
    mismatches.flags_for_mw,
    service.starts_and_retirements,
    service.long_gaps,
    mismatches.energy_for_power,
    mismatches.fuel_changes_unit,
    mismatches.tables_apart,
)


def screened(scenario: Scenario) -> Scenario:
    """The scenario with its faults dealt with. They are in its `findings`, and first among its warnings."""
    check_scenario(scenario)
    if scenario.findings or all(table is None for table in (scenario.dispatch, scenario.bids, scenario.offers)):
        return scenario
    sound = copy.copy(scenario)
    findings = sorted((found for screen in SCREENS for found in screen(sound)), key=lambda found: -found.weight)
    if not findings:
        return scenario
    sound.findings, sound.unscreened = tuple(findings), scenario
    sound.warnings = [
        *(Urgent(found.message) if found.weight else found.message for found in findings),
        *scenario.warnings,
    ]
    return sound
