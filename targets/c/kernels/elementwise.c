/* Element-wise layers. */

OB_KERNEL void ob_unary(float *out, const float *in, int count, int activation, float a, float b)
{
    const int whole = count - count % OB_LANES, rest = count - whole;
    for (int i = 0; i < whole; i += OB_LANES)
        ob_store(out + i, ob_activate(ob_load(in + i, OB_LANES), activation, a, b), OB_LANES);
    if (rest)
        ob_store(out + whole, ob_activate(ob_load(in + whole, rest), activation, a, b), rest);
}

OB_KERNEL ob_vec ob_operand(const float *from, int step, int i, int count)
{
    return step ? ob_load(from + i, count) : ob_splat(*from);
}

OB_KERNEL void ob_binary(float *out, const float *x, int x_step, const float *y, int y_step, int count,
                         int function, int activation, float a, float b)
{
    const int whole = count - count % OB_LANES, rest = count - whole;
    for (int i = 0; i < whole; i += OB_LANES) {
        const ob_vec z = ob_combine(ob_operand(x, x_step, i, OB_LANES), ob_operand(y, y_step, i, OB_LANES), function);
        ob_store(out + i, ob_activate(z, activation, a, b), OB_LANES);
    }
    if (rest) {
        const ob_vec z = ob_combine(ob_operand(x, x_step, whole, rest), ob_operand(y, y_step, whole, rest), function);
        ob_store(out + whole, ob_activate(z, activation, a, b), rest);
    }
}
