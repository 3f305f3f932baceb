"""A maximum likelihood estimate, and its file."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

from torch import Tensor

from mtsinfer import storage
from mtsinfer.diagnostics.verdicts import Diagnostics
from mtsinfer.results.record import FitRecord

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

KIND, VERSION = "estimate", 4

_NORMAL_975 = 1.959963984540054


class Estimate:
    """The parameters that make the observations most likely. All tensors are float64.

    Attributes:
        theta: the estimate, ``(d,)``.
        covariance: its statistical covariance ``(d, d)``, which only more observations reduce.
        mc_error: its standard deviation from simulation alone, which a larger budget reduces.
    """

    def __init__(
        self, theta: Tensor, covariance: Tensor, mc_error: Tensor, names: Sequence[str], record: FitRecord
    ) -> None:
        self.theta = theta
        self.covariance = covariance
        self.mc_error = mc_error
        self.names = list(names)
        self.record = record

    @property
    def stderr(self) -> Tensor:
        """The statistical standard errors, ``(d,)``."""
        return self.covariance.diagonal().sqrt()

    @property
    def diagnostics(self) -> Diagnostics:
        """The checks by name; ``.ok`` is true where none failed."""
        return self.record.diagnostics

    def summary(self) -> "pd.DataFrame":
        """One row for each parameter, with a normal 95% interval that allows for both errors."""
        import pandas as pd

        reach = _NORMAL_975 * self.stderr.hypot(self.mc_error)
        columns = {"estimate": self.theta, "stderr": self.stderr, "mc_error": self.mc_error}
        columns |= {"2.5%": self.theta - reach, "97.5%": self.theta + reach}
        values = {name: column.numpy().copy() for name, column in columns.items()}
        return pd.DataFrame(values, index=pd.Index(self.names, name="parameter"))

    def plot(self) -> "Figure":
        """A pair plot of the estimate's normal sampling distribution."""
        from mtsinfer.report import plots

        return plots.pair_plot(self)

    def report(self, path: storage.PathLike) -> None:
        """Write the estimate's page, one HTML file that opens offline."""
        from mtsinfer.report import page

        page.write_report(self, path)

    def save(self, path: storage.PathLike) -> None:
        """Write one safetensors file, which :func:`mtsinfer.load` opens."""
        tensors, fields = self.record.pack()
        tensors |= {"theta": self.theta, "covariance": self.covariance, "mc_error": self.mc_error}
        storage.write(path, KIND, VERSION, tensors, {**fields, "names": self.names})

    @classmethod
    def from_stored(cls, stored: storage.Stored) -> Self:
        theta, covariance, mc_error = (stored.tensors[name] for name in ("theta", "covariance", "mc_error"))
        return cls(theta, covariance, mc_error, stored.fields["names"], FitRecord.unpack(stored))

    def __repr__(self) -> str:
        return f"{self.summary().to_string(float_format='{:.6g}'.format)}\n\n{self.diagnostics}"

    def _repr_html_(self) -> str:
        from mtsinfer.report import page

        return page.notebook_html(self)
