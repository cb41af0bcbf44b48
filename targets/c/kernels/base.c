/* The bits of a float. Tests on them hold whatever the floating-point mode is. */
typedef union {
    float value;
    uint32_t bits;
} ob_word;

OB_KERNEL uint32_t ob_bits(float value)
{
    ob_word word;
    word.value = value;
    return word.bits;
}

OB_KERNEL float ob_from_bits(uint32_t bits)
{
    ob_word word;
    word.bits = bits;
    return word.value;
}

OB_KERNEL int ob_is_finite(float value) { return (ob_bits(value) & 0x7fffffffu) < 0x7f800000u; }
OB_KERNEL int ob_is_nan(float value) { return (ob_bits(value) & 0x7fffffffu) > 0x7f800000u; }

OB_KERNEL int ob_smaller(int a, int b) { return a < b ? a : b; }
