"""The shortcuts leave each configuration as Hydra alone makes it."""

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from tests.cli import shortcuts
from torchda.cli.launch import config_folder


def test_the_configurations_are_the_same_and_none_leaks_into_the_next(monkeypatch):
    def composed():
        found = []
        for words in (["experiment=pf_proposal", "seed=4"], ["experiment=pf_proposal"], []):
            with initialize_config_dir(str(config_folder()), version_base="1.3"):
                config = compose("train", words, return_hydra_config=True)
            found.append(
                (OmegaConf.to_container(config), OmegaConf.to_yaml(config.model, resolve=True))
            )
        return found

    expected = composed()
    shortcuts.take(monkeypatch.setattr)
    assert composed() == expected
