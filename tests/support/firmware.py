"""A C program that steps a bundle, as firmware would."""

from string import Template

import numpy as np

from tests.support import (
    noise,
    run,
    tool,
)

# Steps over its standard input, with each buffer exactly as large as stated, on a painted stack.
FIRMWARE = Template("""
#define _XOPEN_SOURCE 700
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>
#include "$name.h"

static ${name}_state *state;
static float *input, *output;
static unsigned char stack[1 << 18];
static void step(void) { ${name}_step(state, input, output); }

int main(int count, char **arguments)
{
    static ucontext_t caller, callee;
    size_t untouched = 0;
    if (posix_memalign((void **)&state, 64, $ram) || sizeof *state != $ram || !${name}_cpu_supported())
        return 1;
    input = (float *)malloc(4 * ${NAME}_INPUTS);
    output = (float *)malloc(4 * ${NAME}_OUTPUTS);
    memset(state, 0xff, $ram);
    memset(stack, 0xa5, sizeof stack);
    ${name}_reset(state);
    while (fread(input, 4, ${NAME}_INPUTS, stdin) == ${NAME}_INPUTS) {
        if (count > 1 && arguments[1]) {
            getcontext(&callee);
            callee.uc_stack.ss_sp = stack;
            callee.uc_stack.ss_size = sizeof stack;
            callee.uc_link = &caller;
            makecontext(&callee, step, 0);
            swapcontext(&caller, &callee);
        } else {
            step();
        }
        fwrite(output, 4, ${NAME}_OUTPUTS, stdout);
    }
    while (untouched < sizeof stack && stack[untouched] == 0xa5)
        untouched++;
    fprintf(stderr, "%zu", sizeof stack - untouched);
    free(state), free(input), free(output);
    return 0;
}
""")


def source_of(bundle):
    return bundle.path / f"{bundle.manifest.name}.c"


def run_firmware(bundle, folder, flags, *arguments):
    """Compiles it with the flags and runs it. Returns its inputs, its outputs and its use of stack."""
    manifest = bundle.manifest
    text = FIRMWARE.substitute(name=manifest.name, NAME=manifest.name.upper(), ram=manifest.ram_bytes)
    (folder / "main.c").write_text(text)
    run(tool("gcc"), "-std=c99", f"-I{bundle.path}", folder / "main.c", *flags, "-o", folder / "main")
    rows = np.abs(noise(80, manifest.interface.input_size))
    rows[70, 0] = np.nan
    rows.tofile(folder / "in")
    with open(folder / "in") as given:
        done = run(folder / "main", *arguments, stdin=given, text=False)
    return rows, np.frombuffer(done.stdout, np.float32), int(done.stderr)
