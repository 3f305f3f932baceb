"""Hydra's config groups: the shipped options, and options made from the user's own files."""

import hashlib
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mtsinfer.errors import InputError

# A wheel has conf/ inside the package, and a checkout has it alongside.
_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
GROUPS = ("experiment", "simulator", "prior", "method", "trainer", "logger", "executor")


def options(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def description(experiment: str) -> str:
    """The comment that follows an experiment's ``@package`` line."""
    lines = (CONF / "experiment" / f"{experiment}.yaml").read_text(encoding="utf-8").splitlines()
    return next((line.lstrip("# ") for line in lines[1:] if line.startswith("#")), "")


def option_for(group: str, value: str, chosen: Collection[str]) -> str:
    """The option that ``group=value`` selects. A file or an expression is registered as a new option.

    ``chosen`` are the groups that the command line sets, which take precedence over an experiment's file.
    """
    is_yaml = value.lower().endswith((".yaml", ".yml"))
    if is_yaml and (Path(value).exists() or value.removesuffix(".yaml") not in options(group)):
        content = _read(Path(value).expanduser())
        node = _experiment(content, chosen) if group == "experiment" else {group: content}
    elif not is_yaml and group in ("simulator", "prior") and re.search(r"[:(.]", value):
        node = {group: _entry(group, value)}
    else:
        return value
    digest = hashlib.sha256(repr(node).encode()).hexdigest()[:8]
    name = f"{re.sub(r'[^A-Za-z0-9]+', '_', Path(value).stem if is_yaml else value)[-40:]}--{digest}"
    ConfigStore.instance().store(name=name, node=node, group=group, package="_global_")
    return name


def plain_name(option: str) -> str:
    """An option's name, or an override, without the digest that :func:`option_for` adds."""
    return re.sub(r"--[0-9a-f]{8}\b", "", option)


def _entry(group: str, value: Any) -> Any:
    # A mapping leaves room for the simulator's own keyword arguments.
    return {"_source_": value} if group == "simulator" and isinstance(value, str) else value


def _experiment(content: dict[str, Any], chosen: Collection[str]) -> dict[str, Any]:
    defaults = list(content.pop("defaults", None) or [])
    for group in GROUPS[1:]:
        if group in chosen:
            content.pop(group, None)
        elif content.get(group) in options(group):
            defaults.append({f"override /{group}": content.pop(group)})
        elif isinstance(content.get(group), str) and group not in ("simulator", "prior"):
            raise InputError(
                f"There is no {group} {content[group]!r}. Choose from: {', '.join(options(group))}."
            )
        elif group in content:
            content[group] = _entry(group, content[group])
    return {"defaults": defaults, **content}


def _read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        content = OmegaConf.to_container(OmegaConf.create(text))
    except (yaml.YAMLError, OmegaConfBaseException, UnicodeError, AssertionError) as error:
        raise InputError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold lines of the form 'key: value'.")
    return {str(key): value for key, value in content.items()}
