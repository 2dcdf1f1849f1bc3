import json

from torchda.cli.assimilation import stretches


def test_a_folder_from_before_the_key_continues_compiled(assimilate, monkeypatch):
    def watched(*arguments, compile, **options):
        asked.append(compile)
        return run(*arguments, **options)

    asked, run = [], stretches.assimilate_stretch
    monkeypatch.setattr(stretches, "assimilate_stretch", watched)
    words = "model=linear", "method=kalman", "data.cycles=4", "data.spin_up=0"
    first = assimilate(*words, name="out")
    assert set(asked) == {False}

    (first["folder"] / "metrics.json").unlink()
    record = json.loads((path := first["folder"] / "run.json").read_text())
    del record["settings"]["compile"]
    path.write_text(json.dumps(record))
    asked.clear()
    assert assimilate(*words, "compile=true", name="out")["rmse"] == first["rmse"]
    assert set(asked) == {True}


def test_observations_that_move_are_left_to_python(refused):
    places = "{_target_:torchda.geometry.Euclidean,state:[0,1,2],obs:[[[0]],[[1]]],times:[0,1]}"
    assert "Run it from Python" in refused("model=lorenz63", f"geometry={places}")
