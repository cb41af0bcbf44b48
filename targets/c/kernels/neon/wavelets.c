/* A square root. Two Newton steps from the estimate take half as long as the instruction. */
#if defined(OB_TUNED_VECTORS)
#define OB_TUNED_MAGNITUDE
OB_KERNEL ob_vec ob_magnitude(ob_vec power)
{
    /* The floor keeps zero from becoming NaN. */
    const ob_vec floored = ob_max(ob_splat(1e-36f), power), rough = vrsqrteq_f32(floored);
    const ob_vec better = ob_mul(rough, vrsqrtsq_f32(ob_mul(floored, rough), rough)), root = ob_mul(power, better);
    return ob_mul(root, vrsqrtsq_f32(root, better));
}
#endif
