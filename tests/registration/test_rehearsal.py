import jax
import pytest

from jaxreg.registration import rehearsal


@pytest.mark.parametrize(("mappings", "cleared"), [(10, False), (90, True)])
def test_compiled_code_is_dropped_near_the_limit_on_mappings(tmp_path, monkeypatch, mappings, cleared):
    (tmp_path / "max_map_count").write_text("100\n")
    (tmp_path / "maps").write_text("mapping\n" * mappings)
    calls = []
    monkeypatch.setattr(rehearsal, "Path", lambda path: tmp_path / path.rpartition("/")[2])
    monkeypatch.setattr(rehearsal, "_rehearsed", {"a plan"})
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append("cleared"))
    rehearsal._make_room()
    assert bool(calls) == cleared == (not rehearsal._rehearsed)
