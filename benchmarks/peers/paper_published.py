"""The settings of Section 4.2 of Yang and Lin's paper, and the results that it reports."""

from typing import Any, NamedTuple


class Setting(NamedTuple):
    method: str
    upsilon: float | None = None
    p: float | None = None
    tau: float | None = None

    def options(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}

    @property
    def label(self) -> str:
        return f"τ={self.tau}" if self.tau else f"Υ={self.upsilon:g}, p={self.p}"


class Published(NamedTuple):
    outer: int
    inner: int
    seconds: int


NAMES = {"spinapg": "SpinAPG", "iapg-slb": "iAPG-SLB/AIFB", "o-ifb": "o-iFB", "i-fista": "I-FISTA"}
FIGURE_SETTINGS = (
    Setting("spinapg", 1.0, 3.1),
    Setting("iapg-slb", 1.0, 3.1),
    Setting("o-ifb", 0.001, 3.1),
    Setting("i-fista", tau=0.9),
)

_SCHEDULES = (1.0, 2.1), (1.0, 3.1), (0.001, 1.1), (0.001, 2.1), (0.001, 3.1)
_SETTINGS = [
    *(Setting(method, *pair) for method in list(NAMES)[:3] for pair in _SCHEDULES),
    *(Setting("i-fista", tau=tau) for tau in (0.1, 0.3, 0.5, 0.7, 0.9)),
]
# One line for each method, with out/inn/time of its five settings.
_TABLE_2 = """
465/1280/55 442/1226/52 435/1193/51 436/1271/57 433/1329/62
832/2007/968 439/1236/484 711/1780/862 436/1283/494 437/1386/493
481/1201/213 440/1213/147 437/1176/155 435/1257/133 437/1325/115
1484/3629/1197 809/2073/747 623/1635/609 526/1415/541 461/1295/496
"""
_TABLE_3 = """
395/1730/91 146/762/42 167/821/45 157/806/44 152/828/46
585/1904/783 160/754/307 320/1157/479 152/785/308 153/861/314
446/1833/259 156/766/85 193/853/105 150/784/79 153/818/72
554/2170/773 301/1294/484 222/1019/389 178/879/341 161/820/313
"""
# Keyed by whether λ > 0.
TABLES = {
    sparse: {
        setting: Published(*map(int, entry.split("/")))
        for setting, entry in zip(_SETTINGS, table.split(), strict=True)
    }
    for sparse, table in ((False, _TABLE_2), (True, _TABLE_3))
}
