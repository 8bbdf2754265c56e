"""The tutorial works as it is written, and prints what it quotes."""

import re

import pytest
from manual import TUTORIAL, blocks_of, commands, run_ringloop

NUMBER = r"-?\d+(?:\.\d+)?"


def words_and_numbers(line):
    line = re.sub(rf"± {NUMBER}", "±", line)  # the scatter of four runs is itself uncertain by half
    return re.sub(NUMBER, "#", line).split(), [float(number) for number in re.findall(NUMBER, line)]


def is_printed(quoted, output):
    # 2% of the rate is what `modes` converges to, and twice what a stride may move a tracked rate by.
    words, numbers = words_and_numbers(quoted)
    return (words, pytest.approx(numbers, rel=0.02)) in map(words_and_numbers, output.splitlines())


def test_a_quoted_line_must_have_the_printed_words_and_numbers():
    assert is_printed("Mode -1 grows at 67.7 1/s", "Verdict\n  Mode -1 grows at 67.72 1/s")
    assert not is_printed("Mode -1 grows at 60 1/s", "Mode -1 grows at 67.72 1/s")
    assert not is_printed("Verdict: stable", "Verdict: unstable")


@pytest.mark.slow
def test_the_tutorial_prints_what_it_quotes_and_writes_what_it_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    output = ""
    for language, text in blocks_of(TUTORIAL):
        if language == "toml":
            with (tmp_path / "ring.toml").open("a", encoding="utf-8") as study:
                study.write(text)
        elif language == "sh":
            for arguments in [words[1:] for words in commands(text) if words[0] == "ringloop"]:
                # Worker processes would take longer to start than the scan's seven points do.
                status, output, errors = run_ringloop(arguments + ["--workers=0"] * ("scan" in arguments))
                assert status == ("Verdict: unstable" in output), errors
                assert "warning" not in errors.lower()
        else:
            assert [
                line for line in text.splitlines() if line != "..." and not is_printed(line, output)
            ] == []
    named = re.findall(r"`(\w+/\w+\.(?:html|png))`", TUTORIAL.read_text(encoding="utf-8"))
    assert named and [name for name in named if not (tmp_path / name).exists()] == []
