"""Trains the SVR, or in GPflow's environment the sparse GP: python train_machines.py svr|gp DATA_FOLDER"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import onbeat
from onbeat.examples.training import Array, read_table, report, require_parity, scaled_columns

TABLE = "emg_angles_moments.csv"
INDUCING_POINTS = 500


def svr(x: Array, y: Array) -> Any:
    from sklearn.svm import SVR

    return SVR(epsilon=0.1).fit(x, y.ravel())


def gp(x: Array, y: Array) -> Any:
    import gpflow

    chosen = np.random.default_rng(0).choice(len(x), INDUCING_POINTS, replace=False)
    model = gpflow.models.SGPR((x, y), gpflow.kernels.RBF(), x[chosen])
    gpflow.set_trainable(model.inducing_variable, False)
    gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options={"maxiter": 20}
    )
    return model


def main(kind: str, data: Path) -> None:
    recipe = Path(__file__).with_name(f"ankle_{kind}.toml")
    table = read_table(data / TABLE)
    clean = table[table["clean"] == 1]
    test_file = data / "test" / TABLE
    train = {"svr": svr, "gp": gp}[kind]
    model = train(scaled_columns(recipe, clean, "inputs"), scaled_columns(recipe, clean, "outputs"))
    onbeat.save_plain(model, recipe.with_suffix(".npz"))

    with TemporaryDirectory() as folder:
        rows = Path(folder, "test.npz")
        np.savez(rows, input_0=scaled_columns(recipe, read_table(test_file), "inputs"))
        require_parity(onbeat.build(model, out=Path(folder, "bundle")), rows, model)
    report(recipe, test_file, read_table(test_file)["clean"] == 1)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
