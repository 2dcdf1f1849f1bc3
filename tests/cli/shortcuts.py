"""Spare hundreds of small runs the work that Hydra would repeat in each."""

import copy
import io
from collections import defaultdict
from functools import cache

import omegaconf
import yaml
from hydra._internal import defaults_list
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.hydra import Hydra
from omegaconf import AnyNode, DictConfig, ListConfig, OmegaConf, StringNode

LOAD, PARSE = OmegaConf.load, cache(omegaconf.base.parse)
CHOICES = defaults_list._create_interpolation_map
MERGE = ConfigLoaderImpl._compose_config_from_defaults_list
_texts, _merged = [], {}


@cache
def _parsed(text):
    return LOAD(io.StringIO(text))


def _load(file):
    if not hasattr(file, "read"):
        with open(file, encoding="utf-8") as opened:
            return _load(opened)
    _texts.append(file.read())
    return _copy(_parsed(_texts[-1]))


def _shallow(x):
    twin = object.__new__(type(x))
    twin.__dict__.update(x.__dict__)
    return twin


def _copy(node, memo=None):
    """What `deepcopy` gives, without building and validating each node anew."""
    own = (twin := _shallow(node)).__dict__
    own["_metadata"] = about = _shallow(own["_metadata"])
    own["_flags_cache"], about.flags, resolved = None, dict(about.flags), about.resolver_cache
    about.resolver_cache = copy.deepcopy(resolved) if resolved else defaultdict(dict)
    content, children = own.get("_content"), ()
    if type(content) is dict:
        own["_content"] = {key: _copy(child) for key, child in content.items()}
        children = own["_content"].values()
    elif type(content) is list:
        own["_content"] = children = [_copy(child) for child in content]
    for child in children:
        child.__dict__["_parent"] = twin
    return twin


def _choices(overrides, defaults, self_added):
    needed = any(default.is_interpolation() for default in defaults)
    return CHOICES(overrides, defaults, self_added) if needed else None


def _merge(loader, defaults, repo):
    """The files have just been read, and the same texts merge to the same configuration."""
    key = *((x.config_path, x.package) for x in defaults), *_texts
    _texts.clear()
    if key not in _merged:
        _merged[key] = MERGE(loader, defaults, repo)
    return _copy(_merged[key])


class _Dumper(getattr(yaml, "CDumper", yaml.Dumper)):
    pass


_Dumper.add_representer(str, omegaconf._utils.OmegaConfDumper.str_representer)


def take(replace=setattr):
    replace(OmegaConf, "load", _load)
    for kind in (AnyNode, StringNode, DictConfig, ListConfig):
        replace(kind, "__deepcopy__", _copy)
    for module in (omegaconf.base, omegaconf._utils):
        replace(module, "parse", PARSE)
    replace(omegaconf.omegaconf, "get_omega_conf_dumper", lambda: _Dumper)
    replace(defaults_list, "_create_interpolation_map", _choices)
    replace(ConfigLoaderImpl, "_compose_config_from_defaults_list", _merge)
    # It composes the whole configuration a second time, just to read hydra.mode.
    replace(Hydra, "get_mode", lambda *_, **__: None)
