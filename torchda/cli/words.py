"""The command line as people type it, and Hydra's complaints about it in plain words."""

import difflib
import re
import shlex
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException, InstantiationException, MissingConfigException
from omegaconf import OmegaConf

from torchda.cli.folders import leaves

FIXED_VALUES = {
    "inflation": "For a fixed factor, use method.inflation=1.05.",
    "localization": "For a fixed width, use localization=gaspari_cohn localization.half_width=4.",
}
LAUNCHERS = {"joblib": "joblib", "submitit_local": "submitit", "submitit_slurm": "submitit"}
PATHS = re.compile(r"(.*[._])?(path|dir|weights|checkpoint|previous)")
TEXTS = re.compile(r"(data|state)\..*")  # names of columns, units, separators and formats


def tidy(words: list[str], configs: Path) -> list[str]:
    """The words as Hydra needs them: the settings together, with paths and names quoted."""
    flags, settings = [], []
    for before, word in zip(["", *words], words, strict=False):
        is_value = before.startswith("-") and "=" not in before + word and word[:1] != "~"
        if word.startswith("-") or is_value or before in ("--config-dir", "-cd"):
            flags.append(word)
        else:
            settings.append(word)
    if {"--shell-completion", "-sc"} & set(flags):
        return words
    sweeps = bool({"--multirun", "-m", "hydra.mode=MULTIRUN"} & set(words))
    return [*(_setting(word, sweeps, configs) for word in settings), *flags]


def typed(key: str, text: str) -> str:
    """A setting as it has to be typed in a shell."""
    return shlex.quote(f"{key}={text}")


def _setting(word: str, sweeps: bool, configs: Path) -> str:
    name, equals, value = word.partition("=")
    key = name.lstrip("+~")
    if not equals and not word.startswith("~"):
        raise ValueError(
            f"A setting has the form KEY=VALUE, with no space around the sign; got {word}. For a "
            f"file, use {typed('data.path', word)}. Put quotes around a setting with spaces."
        )
    _check_choice(key, value, configs)
    parsed = _parse(word)
    is_path, is_list = PATHS.fullmatch(key), re.fullmatch(r"\[.*\]", value)
    if parsed is not None and (sweeps or not parsed.is_sweep_override()):
        return word
    if is_path or (parsed is None and TEXTS.fullmatch(key) and value[:1] != "{"):
        if is_list and not is_path:
            return f"{name}=[{','.join(map(_item, _items(value[1:-1])))}]"
        return f"{name}={_quoted(value)}"
    text = shlex.quote(f'{name}="{value}"')
    if parsed is None:
        raise ValueError(f"Cannot read {word}. Check its brackets, or for text, write {text}.")
    raise ValueError(
        f"{word} has several values. For a list, write {typed(name, f'[{value}]')}; for one text, "
        f"{text}; for a run with each, add --multirun."
    )


def _check_choice(group: str, value: str, configs: Path) -> None:
    """Hydra answers a number in place of a group's choice, as in inflation=1.05, by a traceback."""
    if re.fullmatch(r"\w+", group) and re.fullmatch(r"null|true|false|[-+.\de]+", value):
        choices = sorted(file.stem for file in (configs / group).glob("*.yaml"))
        if choices:
            hint = FIXED_VALUES.get(group, "")
            raise ValueError(f"{group} is one of {', '.join(choices)}; got {value}. {hint}".strip())


def _parse(word: str) -> Override | None:
    try:
        return OverridesParser.create().parse_overrides([word])[0]
    except HydraException:
        return None


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _item(text: str) -> str:
    parsed = _parse(f"key={text}")
    return text if parsed is not None and not parsed.is_sweep_override() else _quoted(text)


def _items(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    items, depth = [""], 0
    for piece in re.findall(r"""(?:^|(?<=,))\s*(?:"[^"]*"|'[^']*')|.""", text):
        depth += (piece in "([") - (piece in ")]")
        if piece == "," and depth <= 0:
            items.append("")
        else:
            items[-1] += piece
    return [item.strip() for item in items]


def explain(error: BaseException, configs: Path) -> str:
    """One line for an error of Hydra's or of a run's."""
    while isinstance(error, InstantiationException) and error.__cause__ is not None:
        error = error.__cause__
    text = str(error)
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        return _missing_choice(error.missing_cfg_file, list(error.options or ()))
    if found := re.match(r"Could not override '([^']+)'\.\s+To append to your config", text):
        return _unknown_key(found[1], error.__cause__, configs)
    text = text.replace("Pass inputs=.", "Name their columns, as in 'data.inputs=[rain]'.")
    if re.search(r"missing \d+ required positional", text) and isinstance(error, TypeError):
        text += (
            ". Give that argument under its _target_. For a plain function, add `_partial_: true`."
        )
    if found := re.search(r"No module named '([\w.]+)\.(\w+)'; '\1' is not a package", text):
        return f"The module {found[1]} has nothing called {found[2]}. Check the _target_."
    if re.search(r"No module named '([\w.]+)'|Error loading '([\w.]+)'", text):
        text += f" A module of your own must be in the current folder, {Path.cwd()}."
    if isinstance(error, HydraException) and error.__cause__ and str(error.__cause__) not in text:
        text += f": {error.__cause__}"
    return re.sub(r"\s*\n\s*", " ", text.strip())


def _missing_choice(file: str, options: list[str]) -> str:
    group, _, name = file.rpartition("/")
    if group == "hydra/launcher" and name in LAUNCHERS:
        plugin = f"hydra-{LAUNCHERS[name]}-launcher"
        return f"This launcher needs a plugin of Hydra's. Install it with `pip install {plugin}`."
    if Path("conf", f"{file}.yaml").is_file():
        return f"To use conf/{file}.yaml, add --config-dir conf."
    known = f" Available options: {', '.join(options)}." if options else ""
    return (
        f"There is no {group or 'config'} called {name}.{known} For one of your own, write "
        f"conf/{file}.yaml and add --config-dir conf."
    )


def _unknown_key(key: str, cause: BaseException | None, configs: Path) -> str:
    known = [folder.name for folder in configs.iterdir() if folder.is_dir()]
    if (node := getattr(cause, "parent_node", None)) is not None:
        known += [name for name, _ in leaves(OmegaConf.to_container(node._get_root()))]
    known = [name for name in dict.fromkeys(known) if not name.startswith(("hydra.", "tuned."))]
    last = key.rpartition(".")[2]
    near = [name for name in known if name.rpartition(".")[2] == last and name != key]
    near += difflib.get_close_matches(key, [name for name in known if name != key], cutoff=0.7)
    guess = f" Did you mean {' or '.join(list(dict.fromkeys(near))[:3])}?" if near else ""
    return f"There is no setting {key}.{guess} `--cfg job` lists them all, and +{key}=… adds one."
