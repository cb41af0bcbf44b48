"""The bundle as a firmware engineer meets it: its source, its library and its stated sizes."""

import json
import sys

import numpy as np
import pytest
from elftools.elf.elffile import ELFFile
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct, Matern, RationalQuadratic

import onbeat
from onbeat.examples import DEMO
from tests.support import (
    EXAMPLES,
    STRICT,
    TARGETS,
    OnnxGraph,
    assert_close,
    causal_model,
    command,
    dense_model,
    mixed_network,
    noise,
    onnx_runtime,
    outputs_of,
    refusal,
    run,
    slow,
    tool,
    write_recipe,
)
from tests.support.firmware import run_firmware, source_of

ALL_TARGETS = ["x86-64", "x86-64-v3", "x86-64-v4"]


@pytest.fixture(scope="module")
def bundles(tmp_path_factory):
    x = noise(70, 3)
    kernel = RationalQuadratic() * DotProduct() + Matern()
    process = GaussianProcessRegressor(kernel, optimizer=None).fit(x, np.sin(x).sum(axis=1))
    sources = {name: EXAMPLES[name] for name in (*DEMO, "knee_narx")} | {
        "gp": process,
        "mixed": mixed_network(),
    }
    folder = tmp_path_factory.mktemp("bundles")
    cases = folder / "cases.npz"
    np.savez(cases, input_0=noise(60, 1, 3, 21))
    sources["integers"] = mixed_network()
    options = {"gp": {"std": True}, "integers": {"precision": "int8", "data": cases, "max_error": 100}}
    built = {}
    for name, source in sources.items():
        for target in ALL_TARGETS:
            out = folder / f"{name}-{target}"
            built[name, target] = onbeat.build(source, target, out, name=name, **options.get(name, {}))
    return built


def of_target(bundles, target):
    return [bundle for (_, built_for), bundle in bundles.items() if built_for == target]


@pytest.mark.parametrize("target", ALL_TARGETS)
@pytest.mark.parametrize("compiler", ["gcc -std=c99", "g++ -x c++ -fsyntax-only", slow("g++ -x c++")])
def test_the_source_compiles_without_a_warning(bundles, tmp_path, target, compiler):
    program, *language = compiler.split()
    for bundle in of_target(bundles, target):
        for flags in ([], ["-O2", *bundle.manifest.target.compiler_flags]):
            run(
                tool(program), *language, *STRICT, *flags, "-c", source_of(bundle), "-o", tmp_path / "model.o"
            )


@pytest.mark.parametrize("target", TARGETS)
def test_it_stays_inside_its_stated_ram_with_no_undefined_behaviour(bundles, tmp_path, target):
    for bundle in of_target(bundles, target):
        checks = "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
        flags = source_of(bundle), *checks, *bundle.manifest.target.compiler_flags
        rows, outputs, _ = run_firmware(bundle, tmp_path, flags)
        assert_close(outputs, outputs_of(bundle, rows))


@pytest.mark.slow
def test_a_tuned_source_is_plain_c_without_its_flags(bundles, tmp_path):
    for bundle in of_target(bundles, "x86-64-v4"):
        rows, outputs, _ = run_firmware(bundle, tmp_path, [source_of(bundle), "-O1"])
        assert_close(outputs, outputs_of(bundles[bundle.manifest.name, "x86-64"], rows))


@pytest.mark.parametrize("target", TARGETS)
def test_the_library_stays_inside_its_stated_stack(bundles, tmp_path, target):
    for bundle in of_target(bundles, target):
        flags = f"-L{bundle.path}", f"-l{bundle.manifest.name}", f"-Wl,-z,now,-rpath,{bundle.path}", "-O2"
        rows, outputs, stack = run_firmware(bundle, tmp_path, flags, "paint")
        assert (outputs == outputs_of(bundle, rows).ravel()).all()
        assert 0 < stack <= bundle.manifest.stack_bytes


def test_the_library_calls_nothing_and_has_no_mutable_global(bundles):
    for bundle in bundles.values():
        with open(bundle.path / bundle.manifest.library_file, "rb") as file:
            elf = ELFFile(file)
            named = [symbol for symbol in elf.get_section_by_name(".dynsym").iter_symbols() if symbol.name]
            symbols = {symbol.name: symbol["st_shndx"] for symbol in named}
            sizes = {section.name: section["sh_size"] for section in elf.iter_sections()}
        assert "SHN_UNDEF" not in symbols.values()
        assert f"{bundle.manifest.name}_step" in symbols
        assert not sizes.get(".data")
        assert not sizes.get(".bss")


def test_the_header_serves_c_plus_plus_with_two_models_and_the_fixed_flags(bundles, tmp_path):
    first, second = (bundles[name, "x86-64"] for name in ("ankle_ffnn", "knee_tcn"))
    (tmp_path / "main.cpp").write_text("""
        #include "ankle_ffnn.h"
        #include "knee_tcn.h"
        static_assert(KNEE_TCN_WARMING_UP == 1 && KNEE_TCN_HELD == 2 && KNEE_TCN_BAD_INPUT == 4, "");
        static_assert(KNEE_TCN_STALE == 8 && KNEE_TCN_SATURATED == 16 && alignof(knee_tcn_state) == 64, "");
        static_assert(KNEE_TCN_INPUTS == 7 && ANKLE_FFNN_INPUTS == 5 && ANKLE_FFNN_OUTPUTS == 1, "");
        int main()
        {
            ankle_ffnn_state ankle;
            static knee_tcn_state knee;
            float input[7] = {}, torque;
            ankle_ffnn_reset(&ankle);
            knee_tcn_reset(&knee);
            return ankle_ffnn_step(&ankle, input, &torque) != 0 || knee_tcn_step(&knee, input, &torque) != 1;
        }
    """)
    for bundle in (first, second):
        run(tool("gcc"), "-c", source_of(bundle), cwd=tmp_path)
    run(
        tool("g++"),
        *STRICT,
        f"-I{first.path}",
        f"-I{second.path}",
        "main.cpp",
        *tmp_path.glob("*.o"),
        cwd=tmp_path,
    )
    run(tmp_path / "a.out")
    assert "knee_velocity [deg/s]" in (second.path / "knee_tcn.h").read_text()


def test_fast_math_is_refused_since_it_would_remove_the_guards(bundles):
    with pytest.raises(AssertionError, match="without -ffast-math"):
        run(tool("gcc"), "-ffast-math", "-fsyntax-only", source_of(bundles["ankle_ffnn", "x86-64"]))


def test_names_from_a_file_cannot_break_the_source(build, tmp_path):
    graph = OnnxGraph(**{"*/ in\\\n??/": (1, 3)})
    model = graph.model(graph.Relu(graph.MatMul("*/ in\\\n??/", noise(3, 2), name="*/ int 9ü\n#error")))
    run(tool("gcc"), "-std=c99", *STRICT, "-fsyntax-only", source_of(build(model)))


def test_cc_takes_the_users_compiler(build):
    bundle = build(causal_model(), cc=tool("gcc"))
    cases = noise(9, 1, 6, 2)
    assert "gcc" in bundle.manifest.compiler
    assert bundle.manifest.stack_bytes > 0
    assert_close(outputs_of(bundle, cases), onnx_runtime(causal_model(), cases))
    for broken in ("no-such-compiler", "false", "true"):
        with pytest.raises(onbeat.CannotRunError):
            build(dense_model(), cc=broken)


def test_cpu_supported_returns_zero_on_a_cpu_that_lacks_the_instructions(bundles, tmp_path):
    """Valgrind's CPU has no AVX-512, and stops at any such instruction."""
    bundle = bundles["ankle_ffnn", "x86-64-v4"]
    script = f"import ctypes; print(ctypes.CDLL('{bundle.path}/libankle_ffnn.so').ankle_ffnn_cpu_supported())"
    assert run(tool("valgrind"), "-q", "--tool=none", sys.executable, "-S", "-c", script).stdout == "0\n"


def test_a_bundle_that_needs_a_missing_feature_exits_3(tmp_path):
    profile = 'description = ""\nmachine = "x86_64"\ntriple = "x86_64-linux-gnu"\nkernels = "plain"\n'
    (tmp_path / "future.toml").write_text(profile + 'cpu_features = ["avx9000"]')
    recipe = write_recipe(tmp_path, dense_model(), "")
    assert "Not run here" in command(
        "build", recipe, "--target", tmp_path / "future.toml", "--out", tmp_path / "b"
    )
    assert json.loads((tmp_path / "b/manifest.json").read_text())["target"]["name"] == "future"
    for name in ("verify", "profile"):
        assert "lacks avx9000" in refusal(name, tmp_path / "b", exits=3)
