// What lies between the general network's blocks, each in one pass over one sample's features.
#include "bfloat16.h"

enum { MIXED = 3, RUN = 256, GROUP = 4 };

// Two rows of 16 numbers as 16 words, each with a bfloat16 of both.
INLINE __m512i paired(__m512 low, __m512 high) {
    __m512i halves = (__m512i)_mm512_cvtne2ps_pbh(high, low);
    __m512i lanes = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    __m512i order = _mm512_add_epi32(_mm512_mullo_epi32(lanes, _mm512_set1_epi32(0x10001)),
                                     _mm512_set1_epi32(16 << 16));
    return _mm512_permutexvar_epi16(order, halves);
}

// Stages a run of pixels as [channel pair][pixel].
static void stage_run(const Tensor *x, int64_t first, uint32_t *staged) {
    for (int channel = 0; channel < x->channels; channel += 2)
        for (int i = 0; i < RUN; i += 16) {
            int64_t at = offset(x, 0, channel, 0, first + i);
            __mmask16 mask = inside(x, first + i);
            _mm_prefetch((uint16_t *)x->data + at + RUN, _MM_HINT_T1);
            _mm_prefetch((uint16_t *)x->data + at + x->width + RUN, _MM_HINT_T1);
            __m512i both = paired(load(x, at, mask), load(x, at + x->width, mask));
            _mm512_store_si512(staged + channel / 2 * RUN + i, both);
        }
}

// y = weights times the channels of a, b and c, joined. The tensors have one row, and their
// channels come in fours. `weights` are bfloat16, [output][input].
void mix(const Tensor *a, const Tensor *b, const Tensor *c, const uint32_t *weights,
         const Tensor *y, int threads) {
    const Tensor *sources[MIXED] = {a, b, c};
    int pairs = MIXED * y->channels / 2;
#pragma omp parallel num_threads(threads)
    {
        uint32_t *staged = aligned_alloc(64, (size_t)pairs * RUN * 4);
#pragma omp for schedule(static)
        for (int64_t first = 0; first < y->width; first += RUN) {
            for (int s = 0; s < MIXED; s++)
                stage_run(sources[s], first, staged + s * pairs / MIXED * RUN);
            for (int i = 0; i < RUN; i += 64)
                for (int output = 0; output < y->channels; output += GROUP) {
                    __m512 sums[GROUP][4] = {0};
                    for (int pair = 0; pair < pairs; pair++) {
                        __m512i pixels[4];
                        UNROLL for (int v = 0; v < 4; v++)
                            pixels[v] = _mm512_load_si512(staged + pair * RUN + i + 16 * v);
                        UNROLL for (int o = 0; o < GROUP; o++) {
                            __m512i weight = _mm512_set1_epi32(weights[(output + o) * pairs + pair]);
                            UNROLL for (int v = 0; v < 4; v++) sums[o][v] = dot(sums[o][v], pixels[v], weight);
                        }
                    }
                    UNROLL for (int o = 0; o < GROUP; o++)
                        UNROLL for (int v = 0; v < 4; v++) {
                            int64_t pixel = first + i + 16 * v;
                            store(y, offset(y, 0, output + o, 0, pixel), inside(y, pixel), sums[o][v]);
                        }
                }
        }
        free(staged);
    }
}

// y = x * gains + shifts, with a gain and a shift for each channel. The tensors have one row.
void modulate(const Tensor *x, const float *gains, const float *shifts, const Tensor *y, int threads) {
#pragma omp parallel for schedule(static) num_threads(threads)
    for (int channel = 0; channel < x->channels; channel++) {
        const Tensor from = *x, to = *y;  // Copies, which no store can change.
        float gain = gains[channel], shift = shifts[channel];
        for (int column = 0; column < from.width; column += 16) {
            int64_t at = offset(&from, 0, channel, 0, column);
            __mmask16 mask = inside(&from, column);
            store(&to, at, mask, load(&from, at, mask) * gain + shift);
        }
    }
}

// y = the means over 2x2 pixels of x, whose sides are even.
void halve(const Tensor *x, const Tensor *y, int threads) {
    __m512i even = _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30);
    __m512i odd = _mm512_add_epi32(even, _mm512_set1_epi32(1));
#pragma omp parallel for schedule(static) num_threads(threads)
    for (int channel = 0; channel < y->channels; channel++) {
        const Tensor fine = *x, coarse = *y;
        for (int row = 0; row < coarse.height; row++)
            for (int column = 0; column < coarse.width; column += 16) {
                __m512 sums[2];
                UNROLL for (int v = 0; v < 2; v++) {
                    int64_t at = offset(&fine, 0, channel, 2 * row, 2 * column + 16 * v);
                    __mmask16 mask = inside(&fine, 2 * column + 16 * v);
                    sums[v] = load(&fine, at, mask) + load(&fine, at + fine.width, mask);
                }
                __m512 total = _mm512_permutex2var_ps(sums[0], even, sums[1]) +
                               _mm512_permutex2var_ps(sums[0], odd, sums[1]);
                store(&coarse, offset(&coarse, 0, channel, row, column), inside(&coarse, column), total / 4);
            }
    }
}

// Adds each pixel of x to the 2x2 pixels of y that it covers.
void add_doubled(const Tensor *x, const Tensor *y, int threads) {
    __m512i twice = _mm512_setr_epi32(0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6, 7, 7);
#pragma omp parallel for schedule(static) num_threads(threads)
    for (int channel = 0; channel < y->channels; channel++) {
        const Tensor coarse = *x, fine = *y;
        for (int row = 0; row < fine.height; row++)
            for (int column = 0; column < fine.width; column += 16) {
                int64_t from = offset(&coarse, 0, channel, row / 2, column / 2);
                __m512 added = _mm512_permutexvar_ps(twice, load(&coarse, from, inside(&coarse, column / 2)));
                int64_t at = offset(&fine, 0, channel, row, column);
                __mmask16 mask = inside(&fine, column);
                store(&fine, at, mask, load(&fine, at, mask) + added);
            }
    }
}
