"""The time and memory of D3(BJ) against size, beside a whole SCC calculation at `fast`."""

import warnings

from harness import Table, parser, peak_bytes, solved

from ase_css import water_box

arguments = parser(__doc__)
arguments.add_argument("sizes", nargs="*", type=int, default=[1000, 3000, 10_000])
options = arguments.parse_args()
table = Table(options.output / "dispersion.csv")
warnings.simplefilter("ignore")
for molecules in options.sizes:
    report = solved(water_box(molecules), parameters=options.parameters, accuracy="fast", dispersion="d3bj").calc.report
    d3 = report.timings["dispersion"]
    table.add(
        molecules=molecules,
        d3_s=d3,
        whole_scc_s=sum(report.timings.values()) - d3,
        peak_GB=peak_bytes() / 1e9,
    )
