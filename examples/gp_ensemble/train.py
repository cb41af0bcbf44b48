"""Trains and builds both models: python examples/gp_ensemble/train.py DATA_FOLDER OUT"""

import sys
from pathlib import Path

import numpy as np
from models import CHAIN, TABLE, ensemble, lasso_bank, scaled_stances

import onbeat
from onbeat.examples.training import accuracy, require_parity, show, variant


def main(data: Path, out: Path) -> None:
    training, test = scaled_stances(data)
    members = ensemble(training)
    bank = lasso_bank(training)
    onbeat.save_plain(members, out / "ankle_ensemble.npz")
    rows = out / "test_inputs.npz"
    np.savez(rows, input_0=test[:, :-1])
    checked = test[:100, :-1].copy()
    checked[:, -1] = np.round(checked[:, -1], 2)
    np.savez(
        out / "ankle_lasso.npz",
        onbeat_model="phase_bank",
        coefficients=[model.coef_ for model in bank],
        intercepts=[model.intercept_ for model in bank],
        phase_range=[0, 1],
        check_inputs=checked,
        check_outputs=[bank[round(100 * row[-1])].predict(row[None, :-1]) for row in checked],
    )
    for name, source in (("ankle_ensemble", members), ("ankle_lasso", out / "ankle_lasso.npz")):
        bundle = onbeat.build(source, out=out / name, name=name)
        require_parity(bundle, rows, source)
        show(name, accuracy(onbeat.run(bundle, rows).outputs[0].ravel(), test[:, -1]))
        around = {"outputs": ["ankle_moment"], "gate": {"input": "stance_phase", "range": [0, 1]}}
        whole = variant(CHAIN, out / f"{name}_chain.toml", model={"path": f"{name}.npz"}, **around)
        require_parity(onbeat.build(whole, out=out / whole.stem), data / "test" / TABLE)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
