"""What the terminal shows: a result, or why there is none."""

import errno
import shutil
import textwrap
from typing import Any

from mtsinfer.errors import InputError


def describe(result: Any) -> str:
    """A posterior's or an estimate's table, its checks and its failed runs."""
    from mtsinfer.report.wording import discrete_lines, failed_runs, parameter_table, reading, verdict

    width = max(shutil.get_terminal_size((110, 24)).columns, 60)
    checks = [
        textwrap.fill(str(check), width, subsequent_indent=" " * 8) for check in result.diagnostics.values()
    ]
    parts = [
        parameter_table(result).rename_axis(None).to_string(),
        "\n".join(textwrap.fill(line, width) for line in discrete_lines(result)),
        "\n".join(checks),
        "\n".join(textwrap.fill(note, width) for note in reading(result.record)),
        failed_runs(result.record),
        verdict(result.diagnostics).headline,
    ]
    return "\n\n".join(part for part in parts if part)


def explain(error: BaseException) -> str:
    """A failure in plain words, followed by the notes that it gathered on its way up."""
    if isinstance(error, KeyboardInterrupt):
        text = "Interrupted."
    elif isinstance(error, InputError):
        text = f"Error: {error}"
    elif isinstance(error, OSError) and error.strerror:
        place = f" ({error.filename})" if error.filename else ""
        remedy = " Free some space." if error.errno in (errno.ENOSPC, errno.EDQUOT) else ""
        text = f"Error: {error.strerror}{place}.{remedy}"
    else:
        text = f"Error: {type(error).__name__}: {error}\nSet HYDRA_FULL_ERROR=1 to see where it arose."
    return "\n".join([text, *getattr(error, "__notes__", [])])
