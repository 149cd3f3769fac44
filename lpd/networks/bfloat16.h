// What the kernels for AVX-512 BF16 share. Tensors are contiguous NCHW, in float32 or bfloat16.
#include <immintrin.h>
#include <omp.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")

typedef struct { void *data; int64_t is_float, batch, channels, height, width; } Tensor;

INLINE int min(int a, int b) { return a < b ? a : b; }

INLINE int64_t offset(const Tensor *t, int sample, int channel, int row, int column) {
    return ((sample * t->channels + channel) * t->height + row) * t->width + column;
}

// Which of the 16 columns from `column` on lie inside the image.
INLINE __mmask16 inside(const Tensor *t, int column) {
    __m512i lanes = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    lanes = _mm512_add_epi32(lanes, _mm512_set1_epi32(column));
    return _mm512_cmplt_epu32_mask(lanes, _mm512_set1_epi32(t->width));
}

INLINE __m512 load(const Tensor *t, int64_t at, __mmask16 mask) {
    if (t->is_float) return _mm512_maskz_loadu_ps(mask, (float *)t->data + at);
    __m256i halves = _mm256_maskz_loadu_epi16(mask, (uint16_t *)t->data + at);
    return _mm512_castsi512_ps(_mm512_slli_epi32(_mm512_cvtepu16_epi32(halves), 16));
}

INLINE void store(const Tensor *t, int64_t at, __mmask16 mask, __m512 v) {
    if (t->is_float) _mm512_mask_storeu_ps((float *)t->data + at, mask, v);
    else _mm256_mask_storeu_epi16((uint16_t *)t->data + at, mask, (__m256i)_mm512_cvtneps_pbh(v));
}

INLINE __m512 dot(__m512 sum, __m512i a, __m512i b) {
    return _mm512_dpbf16_ps(sum, (__m512bh)a, (__m512bh)b);
}
