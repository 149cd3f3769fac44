// y = conv3x3(prelu(x)) + bias and its gradients, for CPUs with AVX-512 BF16.
//
// General libraries put channels in the vector lanes, which wastes most lanes on layers with 5 to
// 7 channels. Here the lanes are pixels.
// Each tile is staged once, with padding, PReLU and rounding applied; sums are float32.
#include "bfloat16.h"

enum { ROWS = 32, COLUMNS = 64, PAIR_ROW = 80, PLANE_ROW = 96, PLANE = (ROWS + 2) * PLANE_ROW };

// A row of a tile fills 4, 2 or 1 `vectors`; narrower tiles are summed 2 or 4 rows at a time.
typedef struct { int sample, top, left, rows, vectors; } Tile;

INLINE int tiles_across(const Tensor *t) { return (t->width + COLUMNS - 1) / COLUMNS; }
INLINE int tiles_down(const Tensor *t) { return (t->height + ROWS - 1) / ROWS; }
INLINE int tile_count(const Tensor *t) { return t->batch * tiles_down(t) * tiles_across(t); }

INLINE Tile tile_at(const Tensor *t, int index) {
    int across = tiles_across(t), down = tiles_down(t), top = index / across % down * ROWS;
    int left = index % across * COLUMNS, width = t->width - left;
    int vectors = width > 32 ? 4 : width > 16 ? 2 : 1;
    return (Tile){index / across / down, top, left, min(ROWS, t->height - top), vectors};
}

// A tile's rows are too short for the hardware to see them coming. Prefetching never faults.
INLINE void prefetch_row(const Tensor *t, int64_t at) {
    const char *row = (char *)t->data + at * (t->is_float ? 4 : 2);
    UNROLL for (int line = 0; line < 4; line++) _mm_prefetch(row + 64 * line, _MM_HINT_T1);
}

INLINE __mmask16 not_positive(__m512 v) {
    return _mm512_cmp_ps_mask(v, _mm512_setzero_ps(), _CMP_LE_OQ);
}

INLINE __m512 prelu(__m512 v, __m512 slope) {
    return _mm512_mask_mul_ps(v, not_positive(v), v, slope);
}

// Stages a tile and its border as [row][channel pair][column], two channels to a 32-bit word.
static void stage_pairs(Tensor x, const float *slopes, Tile tile, uint32_t *staged) {
    int pairs = (x.channels + 1) / 2;
    uint16_t order[32];
    for (int i = 0; i < 32; i++) order[i] = i / 2 + i % 2 * 16;
    __m512i interleave = _mm512_loadu_si512(order);
    __mmask16 masks[5];
    UNROLL for (int v = 0; v < 5; v++) masks[v] = inside(&x, tile.left - 1 + 16 * v);
    masks[4] &= 3;
    for (int pair = 0; pair < pairs; pair++) {
        // An odd last channel is staged twice; its twin's weights are zero.
        int first = 2 * pair, second = min(first + 1, x.channels - 1);
        __m512 slope_a = _mm512_set1_ps(slopes ? slopes[first] : 1);
        __m512 slope_b = _mm512_set1_ps(slopes ? slopes[second] : 1);
        for (int r = 0; r < tile.rows + 2; r++) {
            uint32_t *to = staged + (r * pairs + pair) * PAIR_ROW;
            int row = tile.top - 1 + r;
            if (row < 0 || row >= x.height) { memset(to, 0, PAIR_ROW * 4); continue; }
            int64_t a = offset(&x, tile.sample, first, row, tile.left - 1);
            int64_t b = offset(&x, tile.sample, second, row, tile.left - 1);
            prefetch_row(&x, a + 2 * x.height * x.width), prefetch_row(&x, b + 2 * x.height * x.width);
            UNROLL for (int v = 0; v < 5; v++) {
                if (v > tile.vectors) break;
                __m512 low = load(&x, a + 16 * v, masks[v]), high = load(&x, b + 16 * v, masks[v]);
                if (slopes) low = prelu(low, slope_a), high = prelu(high, slope_b);
                __m512i both = (__m512i)_mm512_cvtne2ps_pbh(high, low);
                _mm512_store_si512(to + 16 * v, _mm512_permutexvar_epi16(interleave, both));
            }
        }
    }
}

// Stages a tile as bfloat16 [channel][row][column], and adds each channel's sum to `totals`.
INLINE void stage_planes(Tensor x, const float *slopes, Tile tile, int border, uint16_t *staged,
                         float *totals) {
    int stride = border ? PLANE_ROW : COLUMNS;
    __mmask16 masks[5];
    UNROLL for (int v = 0; v < 5; v++) masks[v] = inside(&x, tile.left - border + 16 * v);
    masks[4] &= 3;
    for (int channel = 0; channel < x.channels; channel++) {
        __m512 slope = _mm512_set1_ps(slopes ? slopes[channel] : 1), total = _mm512_setzero_ps();
        for (int r = 0; r < tile.rows + 2 * border; r++) {
            uint16_t *to = staged + channel * PLANE + r * stride;
            int row = tile.top - border + r;
            if (row < 0 || row >= x.height) { memset(to, 0, stride * 2); continue; }
            int64_t at = offset(&x, tile.sample, channel, row, tile.left - border);
            prefetch_row(&x, at + x.height * x.width);
            __m512 row_total = _mm512_setzero_ps();
            UNROLL for (int v = 0; v < 4 + border; v++) {
                if (tile.vectors < 4 && v == 2 + border) break;
                __m512 value = load(&x, at + 16 * v, masks[v]);
                if (slopes) value = prelu(value, slope);
                row_total += value;
                _mm256_store_si256((__m256i *)(to + 16 * v), (__m256i)_mm512_cvtneps_pbh(value));
            }
            total += row_total;
        }
        if (totals) totals[channel] += _mm512_reduce_add_ps(total);
    }
}

// Weights as [input pair][tap][output]. `transposed` gives those of the input's gradient.
static uint32_t *pack_weights(const float *weights, int inputs, int outputs, int transposed) {
    uint16_t *packed = calloc((inputs + 1) / 2 * 9 * outputs, 4);
    for (int o = 0; o < outputs; o++)
        for (int i = 0; i < inputs; i++) {
            const float *taps = weights + 9 * (transposed ? i * outputs + o : o * inputs + i);
            __m256bh rounded = _mm512_cvtneps_pbh(_mm512_maskz_loadu_ps(0x1ff, taps));
            uint16_t halves[16];
            memcpy(halves, &rounded, sizeof halves);
            for (int tap = 0; tap < 9; tap++)
                packed[((i / 2 * 9 + tap) * outputs + o) * 2 + i % 2] = halves[transposed ? 8 - tap : tap];
        }
    return (uint32_t *)packed;
}

// What follows the sums: a bias going forward, or PReLU's derivative at `x` going backward.
typedef struct { const float *bias, *slopes; Tensor x; __m512 *slope_sums; } Finish;

INLINE void convolve_row(int count, const uint32_t *staged, int pairs, const uint32_t *weights,
                         int first, Tensor y, Tile tile, int r, const Finish *finish) {
    __m512 sums[6][4];
    __mmask16 masks[4];
    int64_t source[4], target[4];
    UNROLL for (int v = 0; v < 4; v++) {
        int shift = tile.vectors / 2, down = v >> shift, column = 16 * (v & (tile.vectors - 1));
        int is_inside = r + down < tile.rows;
        masks[v] = is_inside ? inside(&y, tile.left + column) : 0;
        source[v] = is_inside * down * pairs * PAIR_ROW + column;
        target[v] = down * y.width + column;
    }
    UNROLL for (int o = 0; o < count; o++)
        UNROLL for (int v = 0; v < 4; v++)
            sums[o][v] = _mm512_set1_ps(finish->bias ? finish->bias[first + o] : 0);
    UNROLL for (int o = 0; o < count; o++)
        prefetch_row(&y, offset(&y, tile.sample, first + o, tile.top + r + 1, tile.left));
    weights += first;
    for (int pair = 0; pair < pairs; pair++)
        for (int dy = 0; dy < 3; dy++) {
            const uint32_t *from = staged + ((r + dy) * pairs + pair) * PAIR_ROW;
            _Pragma("GCC unroll 1") for (int dx = 0; dx < 3; dx++, weights += y.channels) {
                __m512i pixels[4];
                UNROLL for (int v = 0; v < 4; v++) pixels[v] = _mm512_loadu_si512(from + dx + source[v]);
                UNROLL for (int o = 0; o < count; o++) {
                    __m512i weight = _mm512_set1_epi32(weights[o]);
                    UNROLL for (int v = 0; v < 4; v++) sums[o][v] = dot(sums[o][v], pixels[v], weight);
                }
            }
        }
    UNROLL for (int o = 0; o < count; o++) {
        int64_t at = offset(&y, tile.sample, first + o, tile.top + r, tile.left);
        if (finish->slopes) {
            __m512 slope = _mm512_set1_ps(finish->slopes[first + o]);
            __m512 total = finish->slope_sums[first + o];
            UNROLL for (int v = 0; v < 4; v++) {
                __m512 x = load(&finish->x, at + target[v], masks[v]);
                total = _mm512_mask3_fmadd_ps(x, sums[o][v], total, not_positive(x));
                sums[o][v] = _mm512_mask_mul_ps(sums[o][v], not_positive(x), sums[o][v], slope);
            }
            finish->slope_sums[first + o] = total;
        }
        UNROLL for (int v = 0; v < 4; v++) store(&y, at + target[v], masks[v], sums[o][v]);
    }
}

static void convolve(const uint32_t *staged, int inputs, const uint32_t *weights, Tensor y,
                     Tile tile, Finish finish) {
    int pairs = (inputs + 1) / 2;
    for (int first = 0, count; first < y.channels; first += count) {
        count = y.channels - first <= 6 ? y.channels - first : 4;
        for (int r = 0; r < tile.rows; r += 4 / tile.vectors)
            switch (count) {  // A constant count keeps the sums in registers.
#define CASE(n) case n: convolve_row(n, staged, pairs, weights, first, y, tile, r, &finish); break;
                CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6)
            }
    }
}

// Lane i of the result is the sum of vectors[i].
INLINE __m512 sum_each(__m512 *vectors) {
    __m512i even = _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30);
    __m512i odd = _mm512_add_epi32(even, _mm512_set1_epi32(1));
    UNROLL for (int level = 3; level >= 0; level--)
        UNROLL for (int i = 0; i < 1 << level; i++)
            vectors[i] = _mm512_permutex2var_ps(vectors[2 * i], even, vectors[2 * i + 1]) +
                         _mm512_permutex2var_ps(vectors[2 * i], odd, vectors[2 * i + 1]);
    return vectors[0];
}

// Adds the nine taps' gradients of one input and `count` outputs.
INLINE void correlate(int count, const uint16_t *x, const uint16_t *dy, Tile tile, float *gradient,
                      int inputs) {
    __m512 sums[32];
    UNROLL for (int i = 0; i < 32; i++) sums[i] = _mm512_setzero_ps();
    int stride = tile.vectors == 4 ? 1 : 2;
    _Pragma("GCC unroll 1") for (int half = 0; half < 2 * tile.rows; half += stride) {
        const uint16_t *from = x + half / 2 * PLANE_ROW + half % 2 * 32;
        __m512i errors[3];
        UNROLL for (int o = 0; o < count; o++) errors[o] = _mm512_load_si512(dy + o * PLANE + half * 32);
        UNROLL for (int tap = 0; tap < 9; tap++) {
            __m512i pixels = _mm512_loadu_si512(from + tap / 3 * PLANE_ROW + tap % 3);
            __asm__("" : "+v"(pixels));  // Load once, not once per output.
            UNROLL for (int o = 0; o < count; o++) sums[9 * o + tap] = dot(sums[9 * o + tap], pixels, errors[o]);
        }
    }
    float totals[32];
    _mm512_storeu_ps(totals, sum_each(sums));
    _mm512_storeu_ps(totals + 16, sum_each(sums + 16));
    for (int o = 0; o < count; o++)
        for (int tap = 0; tap < 9; tap++) gradient[o * inputs * 9 + tap] += totals[9 * o + tap];
}

static void *scratch_for_pairs(int channels) {
    return aligned_alloc(64, (size_t)(ROWS + 2) * ((channels + 1) / 2) * PAIR_ROW * 4);
}

void forward(const Tensor *x, const float *slopes, const float *weights, const float *bias,
             const Tensor *y, int threads) {
    uint32_t *packed = pack_weights(weights, x->channels, y->channels, 0);
#pragma omp parallel num_threads(threads)
    {
        uint32_t *staged = scratch_for_pairs(x->channels);
#pragma omp for schedule(static)
        for (int index = 0; index < tile_count(x); index++) {
            stage_pairs(*x, slopes, tile_at(x, index), staged);
            convolve(staged, x->channels, packed, *y, tile_at(x, index), (Finish){.bias = bias});
        }
        free(staged);
    }
    free(packed);
}

// `gradients` has one zeroed row per thread: those of the weights, the bias and the slopes.
void backward(const Tensor *x, const float *slopes, const float *weights, const Tensor *dy,
              const Tensor *dx, float *gradients, int threads) {
    int inputs = x->channels, outputs = dy->channels, weight_count = 9 * inputs * outputs;
    uint32_t *packed = pack_weights(weights, outputs, inputs, 1);
#pragma omp parallel num_threads(threads)
    {
        float *own = gradients + omp_get_thread_num() * (weight_count + outputs + inputs);
        uint32_t *staged = scratch_for_pairs(outputs);
        uint16_t *x_planes = aligned_alloc(64, (size_t)(inputs + outputs) * PLANE * 2);
        uint16_t *dy_planes = x_planes + inputs * PLANE;
        __m512 *slope_sums = memset(aligned_alloc(64, 64 * inputs), 0, 64 * inputs);
#pragma omp for schedule(static)
        for (int index = 0; index < tile_count(x); index++) {
            Tile tile = tile_at(x, index);
            stage_planes(*x, slopes, tile, 1, x_planes, NULL);
            stage_planes(*dy, NULL, tile, 0, dy_planes, own + weight_count);
            for (int o = 0; o < outputs; o += 3)
                for (int i = 0; i < inputs; i++) {
                    const uint16_t *a = x_planes + i * PLANE, *b = dy_planes + o * PLANE;
                    float *gradient = own + (o * inputs + i) * 9;
                    if (outputs - o == 1) correlate(1, a, b, tile, gradient, inputs);
                    else if (outputs - o == 2) correlate(2, a, b, tile, gradient, inputs);
                    else correlate(3, a, b, tile, gradient, inputs);
                }
            stage_pairs(*dy, NULL, tile, staged);
            convolve(staged, outputs, packed, *dx, tile, (Finish){NULL, slopes, *x, slope_sums});
        }
        for (int i = 0; i < inputs; i++)
            own[weight_count + outputs + i] = _mm512_reduce_add_ps(slope_sums[i]);
        free(staged), free(x_planes), free(slope_sums);
    }
    free(packed);
}
