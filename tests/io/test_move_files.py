"""Moves in problem files: inline and from tables, with dates and with labels."""

import jax
import pytest

import jaxmjp as mjp
from jaxmjp.io.problem_file import read_problem_file
from jaxmjp.io.simulated_files import write_simulated
from jaxmjp.problem.description import describe, differences, rebuild

FILES = {
    "p.toml": """
reactions = "onset[farm]: S[farm] -> I[farm] @ b * S[farm]"
start = 2024-03-01
[indices]
farm = ["hill", "dale"]
[initial]
S = 30
I = 0
V = 0
[parameters]
b = "LogNormal(-2, 1)"
"uptake[farm]" = "Beta(2, 2)"
[[moves]]
name = "trade[i in farm, j in farm]"
source = "S[i]"
destination = "S[j]"
file = "trades.csv"
where = { kind = "sale" }
time = "date"
number = "head"
by = { i = "from", j = "to" }
[[moves]]
name = "vaccination"
source = "S[farm]"
destination = "V[farm]"
times = 2024-03-03
share = "uptake[farm]"
[[moves]]
source = "I[farm]"
times = [2024-03-05, 2024-03-02]
share = [1, 0.5]
by = { farm = ["hill", "dale"] }
[[observations]]
kind = "states"
file = "ill.csv"
time = "date"
columns = { ill = "Poisson(I + 1)" }
""",
    "trades.csv": "date,from,to,head,kind\n2024-03-04,dale,hill,7,sale\n2024-03-02,hill,dale,3,sale\n"
    "2024-03-02,hill,dale,9,show\n",
    "ill.csv": "date,ill\n2024-03-03,9\n2024-03-06,11\n",
}


def write(folder, old="", new=""):
    assert any(old in text for text in FILES.values())
    for name, text in FILES.items():
        (folder / name).write_text(text.replace(old, new, 1))
    return folder / "p.toml"


def test_a_file_gives_the_schedule_and_its_description_builds_it_again(tmp_path):
    problem = mjp.load_problem(write(tmp_path))
    times, reactions, numbers, shares = problem.model.schedule.columns
    assert times.tolist() == [1, 1, 2, 2, 3, 4]
    assert [problem.model.reaction_names[r] for r in reactions] == [
        *("trade[hill, dale]", "move3[dale]", "vaccination[hill]", "vaccination[dale]"),
        *("trade[dale, hill]", "move3[hill]"),
    ]
    assert numbers[[0, 4]].tolist() == [3, 7] and shares[[1, 5]].tolist() == [0.5, 1]
    assert problem.model.parameter_names == ("b", "uptake[dale]", "uptake[hill]")
    assert rebuild(describe(problem)).model.species[-2:] == ("V[hill]", "V[dale]")


def test_a_share_names_its_column_in_any_case(tmp_path):
    path = write(tmp_path, 'number = "head"', 'share = "part_sold"')
    (tmp_path / "trades.csv").write_text("date,from,to,Part Sold,kind\n2024-03-01,dale,hill,0.25,sale\n")
    assert mjp.load_problem(path).model.schedule.columns[3][0] == 0.25


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("hill,7", "hill,-7", "moves block 1, among the rows that pass its where: .* row 1 is -7"),
        ("hill,7", "hill,", "row 1 is missing"),
        ("dale,hill", "dale,hil", "row 1 has 'hil', which is no label of the index farm"),
        ('number = "head"', 'number = "heads"', "heads"),
        ('number = "head"', "number = [1, 2]", "a column or one value"),
        ("V = 0\n", "", r"no species 'V'.*\[initial\]"),
        ("times = 2024-03-03", "", "either times, or file and time, in moves block 2"),
        (
            "times = 2024-03-03",
            "times = 2024-02-03",
            r"vaccination\[hill\]' at 2024-02-03 is before the start",
        ),
        ("share = [1, 0.5]", "share = [1, 50]", "moves block 3: .* row 2 is 50"),
        ("share = [1, 0.5]", "shares = 1", "Unknown key 'shares' in moves block 3"),
        ('"vaccination"', '"move3"', "Two blocks of moves are named 'move3'"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, old, new, message):
    with pytest.raises(mjp.InputError, match=message):
        mjp.load_problem(write(tmp_path, old, new))


@pytest.mark.slow
def test_simulated_files_keep_the_moves(tmp_path):
    source, folder = read_problem_file(write(tmp_path)), tmp_path / "new"
    fresh, _ = mjp.simulate_data(source.problem, {"b": 0.2, "uptake": [0.3, 0.6]}, key=jax.random.key(0))
    folder.mkdir()
    write_simulated(source, fresh, folder)
    assert differences(describe(mjp.load_problem(folder / "p.toml")), describe(fresh)) == []
