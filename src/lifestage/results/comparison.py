"""What a reform changes."""

from dataclasses import dataclass
from typing import Any

from lifestage._lazy import pd
from lifestage.results.markup import card
from lifestage.results.simulation import SimulationResult
from lifestage.spaces.spelling import did_you_mean

EVERYONE = "all"


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The result of `compare`.

    Attributes:
        welfare: A row for each group and one for "all", with its `share`, the mean value at the
            start in the `baseline` and the `reform`, their `difference`, and the
            `consumption_equivalent`.
        profiles: The means in the `baseline` and the `reform`, and their `difference`, by
            `variable`, `group` and `age`. A category, such as "job=work", has its share.
        baseline: The panel without the reform.
        reform: The panel with it.
    """

    welfare: "pd.DataFrame"
    profiles: "pd.DataFrame"
    baseline: SimulationResult
    reform: SimulationResult
    _title: str

    def __repr__(self) -> str:
        return self.summary()

    @property
    def consumption_equivalent(self) -> float:
        """The share by which baseline consumption must rise to be as good as the reform."""
        return float(self.welfare["consumption_equivalent"].iloc[-1])

    def summary(self) -> str:
        """Return the table of welfare, as text."""
        return f"{self._title}\n{self._shown.to_string()}"

    def plot(self, name: str | None = None, *, difference: bool = False) -> Any:
        """Return a plotly figure of the consumption equivalent by group, or of a profile.

        Args:
            name: A variable of `profiles`. A discrete one, or "regime", gives all its shares.
            difference: Whether to draw the reform less the baseline, rather than both.
        """
        from lifestage.results.plots.style import add_line, colours, new_figure, text

        if name is None:
            if difference:
                raise ValueError("difference=True is for a profile. Name a variable.")
            gains = self.welfare["consumption_equivalent"]
            title = "welfare effect of the reform"
            figure = new_figure(title, str(gains.index.name), "consumption equivalent")
            figure.add_bar(x=list(map(text, gains.index)), y=gains, marker_color=colours(1)[0])
            figure.update_xaxes(type="category")
            return figure.update_yaxes(tickformat=".3~%", zeroline=True)
        known = list(self.profiles.index.unique("variable"))
        if not (variables := [x for x in known if x == name or x.startswith(f"{name}=")]):
            raise ValueError(
                f"There is no profile of {name!r}. Choose among {known}, or list it in compare's "
                f"`additional_targets`.{did_you_mean(str(name), known)}"
            )
        groups = list(self.welfare.index if difference else [EVERYONE])
        parts = self.profiles.loc[variables].groupby(["variable", "group"], sort=False)
        lines = [(key, rows) for key, rows in parts if key[1] in groups]
        unit = name if variables == [name] and "=" not in name else "share"
        figure = new_figure(name, "age", f"{unit}, reform less baseline" if difference else unit)
        for ((variable, group), rows), colour in zip(lines, colours(len(lines)), strict=True):
            words = [variable] * (len(variables) > 1) + [group] * (len(groups) > 1)
            for column in ["difference"] if difference else ["baseline", "reform"]:
                label = ", ".join(map(str, words if difference else [*words, column])) or column
                line = {"dash": "dot" if column == "baseline" else "solid"}
                ages = rows.index.get_level_values("age")
                add_line(figure, ages, rows[column], label, colour, line=line)
        return figure.update_yaxes(zeroline=difference)

    def _repr_html_(self) -> str:
        return card(self._title, self._shown.to_html())

    @property
    def _shown(self) -> "pd.DataFrame":
        shown = self.welfare.map("{:.6g}".format)
        shown["share"] = self.welfare["share"].map("{:.1%}".format)
        gains = self.welfare["consumption_equivalent"]
        return shown.assign(consumption_equivalent=gains.map("{:+.3%}".format))
