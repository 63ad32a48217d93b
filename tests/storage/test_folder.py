import errno
import json
import os
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsim
from jaxsim.core.devices import chunk_size, lane_count
from jaxsim.sampling.chunks import Run
from jaxsim.storage.folder import cover
from tests.laws import CONFIGS, KEY

WEB = CONFIGS / "web_service.toml"


@pytest.fixture(scope="module")
def wanted():
    return np.asarray(jaxsim.sample(KEY, jaxsim.load(WEB), 2000).states)


@pytest.fixture
def draw(command, tmp_path):
    def call(*flags, folder="run"):
        return command("sample", WEB, "--out", tmp_path / folder, "--json", *flags)

    return call


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


def test_a_run_extends_and_reads_back(draw, tmp_path, wanted):
    draw("-n", 1100)
    before = contents(tmp_path / "run")
    printed = json.loads(draw("-n", 2000)[1])["metrics"]["queue_length"]
    assert before.items() < contents(tmp_path / "run").items()
    run = jaxsim.open_run(tmp_path / "run")
    assert np.array_equal(run.states, wanted) and run.ranges == [(0, 2000)]
    assert np.array_equal(np.concatenate([chunk.states for chunk in run.chunks()]), wanted)
    assert np.array_equal(run.to_pandas()["database"], wanted[:, 1])
    assert printed["mean"] == pytest.approx(wanted.mean(axis=0))
    assert run.summary()["queue_length"].high == pytest.approx(printed["high"])


def test_a_finished_run_draws_nothing(draw, wanted, monkeypatch):
    draw("-n", 2000)
    monkeypatch.delattr(Run, "draw")
    printed = json.loads(draw("-n", 700, "--set", "web.capacity='16'")[1])
    assert printed["metrics"]["queue_length"]["mean"] == pytest.approx(wanted[:700].mean(axis=0))


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--seed", 1], "seed 0, not 1"), (["--set", "web.service_rate=4"], "another model")],
)
def test_another_run_is_refused_and_nothing_is_touched(draw, tmp_path, flags, message):
    draw("-n", 2000)
    before = contents(tmp_path / "run")
    code, _, error = draw("-n", 1500, *flags)
    assert code == 2 and message in error and contents(tmp_path / "run") == before


def test_a_folder_of_other_files_or_of_a_later_format_is_refused(draw, tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / "thesis.tex").write_text("mine")
    assert "other files" in draw("-n", 2000)[2] and os.listdir(tmp_path / "run") == ["thesis.tex"]
    (tmp_path / "run" / "manifest.json").write_text('{"format_version": 2}')
    with pytest.raises(jaxsim.InputError, match="upgrade"):
        jaxsim.open_run(tmp_path / "run")


@pytest.mark.parametrize("damage", ["flip", "cut", "swap"])
def test_a_damaged_chunk_is_detected_and_redrawn(draw, tmp_path, wanted, damage):
    draw("-n", 2000, "--chunk", 1024)
    victim, other = sorted((tmp_path / "run").glob("chunk-*"))
    data = bytearray(victim.read_bytes())
    data[3000] ^= 1
    victim.write_bytes({"flip": data, "cut": data[:2000], "swap": other.read_bytes()}[damage])
    with pytest.raises(jaxsim.InputError, match="damaged"):
        jaxsim.open_run(tmp_path / "run").summary()
    assert "being redrawn" in draw("-n", 2000)[2]
    assert np.array_equal(jaxsim.open_run(tmp_path / "run").states, wanted)


def test_index_ranges_merge(draw, tmp_path, wanted):
    draw("--first", 900, "-n", 1100, folder="late")
    draw("-n", 1000, folder="early")
    assert np.array_equal(jaxsim.open_run(tmp_path / "late").states, wanted[900:])
    assert np.array_equal(jaxsim.open_run(tmp_path / "late", tmp_path / "early").states, wanted)
    shutil.copytree(tmp_path / "late", tmp_path / "early", dirs_exist_ok=True)
    assert np.array_equal(jaxsim.open_run(tmp_path / "early").states, wanted)


def test_a_full_disk_ends_cleanly_and_the_run_resumes(draw, tmp_path, wanted, monkeypatch):
    def full(file, **arrays):
        file.write(b"half a chunk")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    draw("-n", 1000)
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", full)
        code, _, error = draw("-n", 2000, "--chunk", 1024)
    assert code == 2 and "No space left" in error and not list((tmp_path / "run").glob(".*"))
    run = jaxsim.open_run(tmp_path / "run")
    assert run.missing == [(1000, 2000)]
    with pytest.raises(jaxsim.InputError, match="1,000 to 1,999 are missing"):
        run.to_pandas()
    draw("-n", 2000)
    assert np.array_equal(jaxsim.open_run(tmp_path / "run").states, wanted)


spans = st.tuples(st.integers(0, 30), st.integers(1, 12)).map(lambda s: (s[0], s[0] + s[1]))


@given(spans, st.lists(spans, max_size=6))
def test_a_cover_uses_each_index_once_and_redraws_none_that_is_stored(wanted_span, chunks):
    pieces = cover(wanted_span, chunks)
    assert [index for piece, _ in pieces for index in range(*piece)] == list(range(*wanted_span))
    for (first, stop), chunk in pieces:
        overlaps = any(low < stop and first < high for low, high in chunks)
        assert chunk[0] <= first < stop <= chunk[1] if chunk else not overlaps


def test_lanes_and_chunks_follow_the_device():
    def device(platform, gigabytes):
        return SimpleNamespace(
            platform=platform, memory_stats=lambda: {"bytes_limit": gigabytes << 30}
        )

    assert lane_count(device("cpu", 1), 512, 4000) == 512
    assert lane_count(device("gpu", 80), 512, 4000) > lane_count(device("tpu", 80), 512, 4000) > 512
    assert 1 << 27 < lane_count(device("gpu", 1), 512, 4000) * 4000 <= 1 << 28
    assert chunk_size(device("gpu", 80), 1 << 16, 45) > chunk_size(device("gpu", 1), 1 << 16, 45)
