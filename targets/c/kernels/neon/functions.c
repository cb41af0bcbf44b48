/* A division, for a `below` of moderate size. NEON's divider is far slower than two steps of Newton's method. */
#if defined(OB_TUNED_VECTORS)
#define OB_TUNED_RATIO
OB_KERNEL ob_vec ob_ratio(ob_vec above, ob_vec below)
{
    const ob_vec rough = vrecpeq_f32(below), better = vmulq_f32(rough, vrecpsq_f32(below, rough));
    return vmulq_f32(vmulq_f32(above, better), vrecpsq_f32(below, better));
}
#endif
