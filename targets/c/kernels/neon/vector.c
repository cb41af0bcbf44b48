/* The vector type for NEON on aarch64. On another CPU, the plain one takes over. */
#if defined(__aarch64__) && defined(__ARM_NEON) && defined(__GNUC__)
#define OB_TUNED_VECTORS
#include <arm_neon.h>

typedef float32x4_t ob_vec;

OB_KERNEL ob_vec ob_splat(float x) { return vdupq_n_f32(x); }

OB_KERNEL ob_vec ob_load(const float *from, int count)
{
    if (count >= 4)
        return vld1q_f32(from);
    const ob_vec pair = vcombine_f32(count & 2 ? vld1_f32(from) : vdup_n_f32(0.0f), vdup_n_f32(0.0f));
    return count == 3 ? vld1q_lane_f32(from + 2, pair, 2) : count == 1 ? vld1q_lane_f32(from, pair, 0) : pair;
}

OB_KERNEL void ob_store(float *to, ob_vec a, int count)
{
    if (count >= 4)
        vst1q_f32(to, a);
    else if (count & 2)
        vst1_f32(to, vget_low_f32(a));
    if (count == 3)
        vst1q_lane_f32(to + 2, a, 2);
    if (count == 1)
        vst1q_lane_f32(to, a, 0);
}

OB_KERNEL ob_vec ob_add(ob_vec a, ob_vec b) { return vaddq_f32(a, b); }
OB_KERNEL ob_vec ob_sub(ob_vec a, ob_vec b) { return vsubq_f32(a, b); }
OB_KERNEL ob_vec ob_mul(ob_vec a, ob_vec b) { return vmulq_f32(a, b); }
OB_KERNEL ob_vec ob_div(ob_vec a, ob_vec b) { return vdivq_f32(a, b); }
OB_KERNEL ob_vec ob_fma(ob_vec a, ob_vec b, ob_vec c) { return vfmaq_f32(c, a, b); }
OB_KERNEL ob_vec ob_sqrt(ob_vec a) { return vsqrtq_f32(a); }
OB_KERNEL ob_vec ob_floor(ob_vec a) { return vrndmq_f32(a); }
OB_KERNEL ob_vec ob_round(ob_vec a) { return vrndnq_f32(a); }

/* These also pass on a NaN in `a`, which no kernel relies on losing. */
OB_KERNEL ob_vec ob_min(ob_vec a, ob_vec b) { return vminq_f32(a, b); }
OB_KERNEL ob_vec ob_max(ob_vec a, ob_vec b) { return vmaxq_f32(a, b); }

OB_KERNEL ob_vec ob_if_less(ob_vec a, ob_vec b, ob_vec yes, ob_vec no) { return vbslq_f32(vcltq_f32(a, b), yes, no); }
OB_KERNEL ob_vec ob_if_equal(ob_vec a, ob_vec b, ob_vec yes, ob_vec no) { return vbslq_f32(vceqq_f32(a, b), yes, no); }

OB_KERNEL ob_vec ob_and(ob_vec a, uint32_t mask) { return (ob_vec)vandq_u32((uint32x4_t)a, vdupq_n_u32(mask)); }
OB_KERNEL ob_vec ob_or(ob_vec a, uint32_t mask) { return (ob_vec)vorrq_u32((uint32x4_t)a, vdupq_n_u32(mask)); }
OB_KERNEL ob_vec ob_shift_up(ob_vec a) { return (ob_vec)vshlq_n_u32((uint32x4_t)a, 23); }
OB_KERNEL ob_vec ob_shift_down(ob_vec a) { return (ob_vec)vshrq_n_u32((uint32x4_t)a, 23); }
OB_KERNEL int ob_has_nan(ob_vec a) { return ob_is_nan(vmaxvq_f32(a)); }
OB_KERNEL float ob_highest(ob_vec a) { return vmaxvq_f32(a); }
OB_KERNEL float ob_sum(ob_vec a) { return vaddvq_f32(a); }

#endif
