import json
import pickle
from pathlib import Path

from demassim.core.errors import InputError
from demassim.core.notices import Notice, about, code_of, message_of, spelled

FILE = Path("--crs {a}", "pegs.csv")
FEET = about(
    FILE,
    Notice(
        "feet", "{name!r} is {ratio:.1f} times too high. {Pass --z-unit:{unit}}.", name="--crs", ratio=3.28, unit="ft"
    ),
)


def test_a_notice_is_a_string_worded_for_the_command_line():
    assert json.loads(json.dumps(FEET)) == f"{FILE}: '--crs' is 3.3 times too high. Pass --z-unit ft."


def test_only_its_own_options_and_paths_are_spelled_anew():
    said = spelled(FEET, lambda option: f"{option.key}={option.value!r}", lambda path: path.name)
    assert said == "pegs.csv: '--crs' is 3.3 times too high. z_unit='ft'."


def test_it_comes_back_whole_from_a_worker_that_raised_it():
    message = message_of(pickle.loads(pickle.dumps(InputError(FEET))))
    assert (message, code_of(message), message.file) == (FEET, "feet", FILE)
