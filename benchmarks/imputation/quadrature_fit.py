"""One fit of `quadrature`, run in a process of its own with the code of some checkout.

python -m benchmarks.imputation.quadrature_fit FOLDER CHECKOUT
"""

import json
import sys
from pathlib import Path

from benchmarks.harness import report

if __name__ == "__main__":
    folder, checkout = map(Path, sys.argv[1:])
    sys.path.insert(0, str(checkout))
    import surveyjax as sj

    if not Path(sj.__file__).is_relative_to(checkout):
        raise SystemExit(f"{checkout} is no checkout of surveyjax.")
    options = json.loads((folder / "options.json").read_text())
    fit = sj.impute(folder / "donor.csv", folder / "recipient.csv", **options)
    report(converged=bool(fit.converged), imputed=len(fit.imputed))
