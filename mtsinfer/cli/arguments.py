"""Turns what people type into overrides that Hydra's grammar accepts."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf

from mtsinfer.cli.groups import GROUPS, option_for
from mtsinfer.errors import InputError

# A path stays text even where it has only digits.
_PATHS = ("table", "output_dir", "likelihood")
_OWN_PROBLEM = {"simulator", "simulator._target_", "simulator._source_", "table", "likelihood"}
_READING = ("columns", "sheet", "unit", "decimal", "encoding")
_OPEN = (*GROUPS[1:], *_READING, "observed", "bounds", "limits", "sbc")
_ALIASES = {"hydra.run.dir": "output_dir", "hydra.sweep.dir": "output_dir"}


def for_hydra(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """The overrides and the flags to give Hydra."""
    OmegaConf.register_new_resolver("default", _library_default, replace=True)
    OmegaConf.register_new_resolver("unless_printed", _unless_printed, replace=True)
    typed = [
        word
        for word in arguments
        if not word.startswith(("-", "=")) and ("=" in word or word.startswith("~"))
    ]
    flags = [word for word in arguments if word not in typed]
    if flags and not flags[0].startswith("-"):
        raise InputError(
            f"Cannot read {flags[0]!r}. Write each setting as key=value, without spaces around =."
        )
    sweeps = bool({"--multirun", "-m", "hydra.mode=MULTIRUN"} & set(arguments))
    parsed = [_parse(word, sweeps) for word in typed]
    keys = {override.key_or_group for override in parsed}
    overrides = [text for override in parsed for text in _rewrite(override, keys)]
    # Without this, the default experiment would lend its prior and its observation to another simulator.
    if keys & {"cost", *_OWN_PROBLEM} and "experiment" not in keys:
        overrides.insert(0, "experiment=custom_decision" if "cost" in keys else "experiment=custom")
    return overrides, flags


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _library_default(name: str, *, _root_: Any = None) -> Any:
    """The budget that the library's function for this job takes by default."""
    from mtsinfer.api import likelihood, posterior

    config = _root_ or {}
    fixed = config.get("time_limit") is None and config.get("precision") is None
    separate = config.get("by") is not None and fixed and "per_group" not in str(config.get("prior"))
    if config.get("job") == "likelihood" or separate:
        return likelihood.BUDGET
    return posterior.default_budget(config.get("time_limit"), config.get("precision"))


def _unless_printed(method: str, budget: int) -> int:
    """The printed neural methods keep their ten rounds of a thousand."""
    return _library_default("budget") if method in ("neural_paper", "neural_sts") else budget


def _parse(word: str, sweeps: bool) -> Override:
    key, equals, value = word.partition("=")
    key = _ALIASES.get(key, key)
    name = key.lstrip("+")
    parser = OverridesParser.create()
    # A program's arguments are words, even those that look like numbers, and may hold braces.
    words = name == "simulator.command" and value.startswith("[") and not {"'", '"'} & set(value)
    with suppress(HydraException):
        override = parser.parse_overrides([key + equals + value])[0]
        if not words and not (name in _PATHS and isinstance(override.value(), int | float)):
            return override
    if name in _READING and value.startswith("{"):
        # Messages write the table's name in quotation marks, which the grammar does not allow.
        value = re.sub(r"""(?<=[{,])\s*["'](\w+)["']\s*:""", r"\1:", value)
    elif name == "constraint":
        value = quoted(value)
    elif words or name.partition(".")[0] == "columns":
        entries = value[1:-1] if value.startswith("[") and value.endswith("]") else value
        value = f"[{','.join(quoted(entry.strip()) for entry in entries.split(','))}]"
    else:
        # Paths or expressions, with brackets or accents that the grammar does not allow.
        choices = _choices(value, sweeps)
        value = ",".join(each if each.startswith(("[", "{", "'", '"')) else quoted(each) for each in choices)
    try:
        return parser.parse_overrides([key + equals + value])[0]
    except HydraException:
        raise InputError(
            f"Cannot read the setting {word!r}. Write key=value or key=[a,b], and put a value with "
            "special characters in single quotes inside double ones: \"key='a (b)'\"."
        ) from None


def _choices(value: str, sweeps: bool) -> list[str]:
    """A sweep's values, parted at the commas that are not in brackets, in quotes or in a file's name."""
    parts, depth, quote = [""], 0, ""
    for character in value:
        if character == "," and not depth and not quote:
            parts.append("")
            continue
        if character == quote or (character in "'\"" and not parts[-1].strip()):
            quote = "" if quote else character
        elif not quote:
            depth += (character in "([{") - (character in ")]}")
        parts[-1] += character
    parts = [part.strip() for part in parts]
    # A YAML file may ask for the sweep, so a list of files is one even without the flag.
    is_sweep = len(parts) > 1 and all(parts) and not _exists(value) and (sweeps or all(map(_exists, parts)))
    return parts if is_sweep else [value]


def _exists(path: str) -> bool:
    return os.path.exists(os.path.expanduser(path))


def _rewrite(override: Override, keys: set[str]) -> list[str]:
    key, line = override.key_or_group, str(override.input_line)
    value = line.partition("=")[2]
    if override.is_delete() or override.package is not None:
        return [line]
    if key in GROUPS and not isinstance(override.value(), dict | list):
        values = override.sweep_string_iterator() if override.is_discrete_sweep() else [value]
        return [f"{key}={','.join(_option(key, each, keys) for each in values)}"]
    if key == "context":
        # Hydra would merge a list or a table into the experiment's own.
        return ["++context=null", f"++{key}={value}"]
    if key != "observed" and key.partition(".")[0] in _OPEN:
        # Whatever receives these options knows which exist, so they need no leading +.
        return [f"++{key}={value}"]
    if key == "observed" and isinstance(override.value(), dict | list):
        # Hydra would merge the value into the experiment's own.
        return ["++observed=null", line]
    return [line]


def _option(group: str, text: str, keys: set[str]) -> str:
    value = OverridesParser.create().parse_overrides([f"{group}={text}"])[0].value()
    if not isinstance(value, str) or not value:
        raise InputError(f"{group}={text} names no {group}. See mtsinfer --help for the choices.")
    option = option_for(group, value, keys)
    return option if option.replace("-", "_").isidentifier() and option.isascii() else quoted(option)
