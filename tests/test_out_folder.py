"""--out destroys nothing of the user's, and leaves nothing that would pass for part of the new results."""

import pytest


def names(ran):
    return {path.name for path in ran.folder.iterdir()}


@pytest.mark.parametrize(
    ("command", "name"),
    [("estimate", "costs.csv"), ("run", "report.html"), ("equilibrium", "profits.csv"), ("clear", "summary.json")],
)
def test_a_users_own_file_is_never_replaced(cli, tmp_path, command, name):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("mine")
    ran = cli(command, "paper-2", status=2)
    assert name in ran.errors and names(ran) == {name}
    assert (ran.folder / name).read_text() == "mine"


def test_an_edited_result_is_the_users_and_can_be_read_back(cli):
    costs = cli("estimate", "paper-2").folder / "costs.csv"
    costs.write_text(edited := costs.read_text() + "\n")
    assert "changed since" in cli("estimate", "paper-2", status=2).errors
    cli("equilibrium", "paper-2", "--costs", costs)
    assert costs.read_text() == edited


@pytest.mark.slow
def test_results_of_another_market_are_removed_and_named(cli):
    (cli("clear", "two-zone").folder / "notes.txt").write_text("mine")
    ran = cli("estimate", "paper-2")
    assert "flows.csv" not in names(ran) and "notes.txt" in names(ran)
    assert "flows.csv" in ran.printed
    assert set(ran.summary["files"]) == names(ran) - {"summary.json", "notes.txt"}


@pytest.mark.slow
def test_a_command_replaces_all_of_its_earlier_results(cli):
    assert "search.csv" in names(cli("estimate", "paper-2", "--method", "random-search"))
    assert "search.csv" not in names(cli("estimate", "paper-2"))


@pytest.mark.slow
def test_other_commands_results_stay_while_they_agree(cli):
    cli("estimate", "paper-2")
    assert {"costs.csv", "profits.csv"} <= names(cli("equilibrium", "paper-2"))
    after = names(cli("clear", "paper-2"))  # whose market.csv is not the equilibrium's
    assert "costs.csv" in after and "profits.csv" not in after


@pytest.mark.slow
def test_the_costs_that_a_command_read_stay(cli):
    cli("estimate", "paper-2")
    after = names(cli("equilibrium", "paper-2", "--costs", "out/costs.csv", "--set", "alpha_max=150"))
    assert "costs.csv" in after and "sensitivity.csv" not in after
