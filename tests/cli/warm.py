"""Imported by the process that children are forked from, so that none of them repeats this."""

import gc
import importlib

gc.disable()  # a child's life is short, and a search would copy all of the parent's memory

LOADED = """
    tests.cli.killing torchda.cli.train torchda.cli.assimilate torch._dynamo
    torchda.io.tables.read torchda.io.netcdf.read torchda.io.results.files torchda.io.figures
    netCDF4 scipy.stats tensorboard.plugins.hparams.metadata rich._emoji_codes
"""
for name in LOADED.split():
    importlib.import_module(name)


def _compose():
    from hydra import compose, initialize_config_dir

    from tests.cli import shortcuts
    from torchda.cli.launch import config_folder

    shortcuts.take()
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        for command in ("train", "assimilate"):
            compose(command, ["seed=0", "tuning.inflation=[1.0,1.1]"])


_compose()
