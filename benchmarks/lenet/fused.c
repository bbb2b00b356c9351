/* LeNet-5's layers with one image in each lane of a vector.
 *
 * Activations are [unit][image], with the images padded to whole vectors. Inside the
 * convolutions a plane is kept with its border of zeros, and `where` records the winner of each
 * 2x2 pool, or -1 where ReLU cut it. Weights have torch's own layout.
 */
#include <string.h>

#ifdef __AVX512F__
#define LANES 16
#else
#define LANES 8
#endif
const int lane_count = LANES;

typedef float V __attribute__((vector_size(4 * LANES)));
typedef int I __attribute__((vector_size(4 * LANES)));
typedef signed char C __attribute__((vector_size(LANES)));
#define FOR(i, n) for (int i = 0; i < (n); i++)
#define UNROLL(i, n) _Pragma("GCC unroll 32") FOR(i, n)
#define INLINE static inline __attribute__((always_inline))

/* What the backward pass needs of a vector of images; fused.py allocates it. */
typedef struct {
    V image[30 * 30], hidden[6 * 16 * 16];
    C where1[6 * 14 * 14], where2[16 * 7 * 7];
} Tile;
const int tile_bytes = sizeof(Tile);

INLINE float total(V v) {
    float sum = 0;
    UNROLL(lane, LANES) sum += v[lane];
    return sum;
}

/* Adds to `sums` the 3x3 convolution of `ins` planes, for `outs` channels at a 2x2 block. */
INLINE void block(int ins, int outs, int side, const V *x, const float *w, V sums[][4]) {
    FOR(c, ins) UNROLL(i, 3) UNROLL(j, 3) UNROLL(o, outs) UNROLL(q, 4)
        sums[o][q] += w[(o * ins + c) * 9 + i * 3 + j] * x[(c * side + q / 2 + i) * side + q % 2 + j];
}

INLINE V pool(const V sums[4], C *where) {
    I best = {0}, winner = best - 1;
    UNROLL(q, 4) {
        I better = ~(sums[q] <= (V)best); /* written so that NaN goes through */
        best = (better & (I)sums[q]) | (~better & best);
        winner = (better & q) | (~better & winner);
    }
    *where = __builtin_convertvector(winner, C);
    return (V)best;
}

/* Sends a pool's gradient to its winner, in planes `side` wide. */
INLINE void unpool(V gradient, C where, int side, V *out) {
    I winner = __builtin_convertvector(where, I);
    UNROLL(q, 4) out[q / 2 * side + q % 2] = (V)((winner == q) & (I)gradient);
}

/* Adds to two output channels' 3x3 filters, `gap` apart, their gradient for one input plane. */
INLINE void filters(int side, const V *x, const V *g, V *dw, int gap) {
    V sums[2][9] = {{{0}}};
    FOR(y, side - 2) FOR(z, side - 2) UNROLL(k, 9) UNROLL(o, 2)
        sums[o][k] += g[(o * side + y + 1) * side + z + 1] * x[(y + k / 3) * side + z + k % 3];
    UNROLL(o, 2) UNROLL(k, 9) dw[o * gap + k] += sums[o][k];
}

void features(int batch, const float *images, const float *w1, const float *b1, const float *w2,
              const float *b2, Tile *saved, V *out) {
    int tiles = (batch + LANES - 1) / LANES;
    FOR(t, tiles) {
        Tile *s = saved + t;
        memset(s->image, 0, sizeof s->image + sizeof s->hidden);
        int lanes = batch - LANES * t < LANES ? batch - LANES * t : LANES;
        FOR(y, 28) FOR(lane, lanes) FOR(z, 28)
            s->image[(y + 1) * 30 + z + 1][lane] = images[(LANES * t + lane) * 784 + y * 28 + z];
        FOR(y, 14) FOR(z, 14) {
            V sums[6][4];
            UNROLL(o, 6) UNROLL(q, 4) sums[o][q] = (V){0} + b1[o];
            block(1, 6, 30, s->image + 60 * y + 2 * z, w1, sums);
            UNROLL(o, 6)
                s->hidden[(o * 16 + y + 1) * 16 + z + 1] = pool(sums[o], s->where1 + o * 196 + y * 14 + z);
        }
        FOR(y, 7) FOR(z, 7) FOR(four, 4) {
            V sums[4][4];
            UNROLL(o, 4) UNROLL(q, 4) sums[o][q] = (V){0} + b2[4 * four + o];
            block(6, 4, 16, s->hidden + 32 * y + 2 * z, w2 + 4 * four * 54, sums);
            UNROLL(o, 4) {
                int unit = (4 * four + o) * 49 + y * 7 + z;
                out[unit * tiles + t] = pool(sums[o], s->where2 + unit);
            }
        }
    }
}

void features_backward(int batch, const float *w2, const Tile *saved, const V *dout, float *dw1,
                       float *db1, float *dw2, float *db2) {
    static V g2[16 * 16 * 16], g1[2 * 30 * 30], dh[6 * 14 * 14]; /* their borders stay zero */
    V sw1[54] = {{0}}, sb1[6] = {{0}}, sw2[864] = {{0}}, sb2[16] = {{0}};
    float flipped[864];
    FOR(o, 16) FOR(c, 6) FOR(k, 9) flipped[(c * 16 + o) * 9 + k] = w2[(o * 6 + c) * 9 + 8 - k];
    int tiles = (batch + LANES - 1) / LANES;
    FOR(t, tiles) {
        const Tile *s = saved + t;
        FOR(o, 16) FOR(y, 7) FOR(z, 7) {
            int unit = o * 49 + y * 7 + z;
            V *at = g2 + (o * 16 + 2 * y + 1) * 16 + 2 * z + 1;
            unpool(dout[unit * tiles + t], s->where2[unit], 16, at);
            sb2[o] += at[0] + at[1] + at[16] + at[17];
        }
        FOR(pair, 8) FOR(c, 6) filters(16, s->hidden + c * 256, g2 + pair * 512, sw2 + (pair * 12 + c) * 9, 54);
        FOR(y, 7) FOR(z, 7) {
            V sums[6][4] = {{{0}}};
            block(16, 6, 16, g2 + 32 * y + 2 * z, flipped, sums);
            UNROLL(c, 6) UNROLL(q, 4) dh[(c * 14 + 2 * y + q / 2) * 14 + 2 * z + q % 2] = sums[c][q];
        }
        FOR(pair, 3) {
            FOR(o, 2) FOR(y, 14) FOR(z, 14) {
                int unit = (2 * pair + o) * 196 + y * 14 + z;
                V *at = g1 + (o * 30 + 2 * y + 1) * 30 + 2 * z + 1;
                unpool(dh[unit], s->where1[unit], 30, at);
                sb1[2 * pair + o] += at[0] + at[1] + at[30] + at[31];
            }
            filters(30, s->image, g1, sw1 + pair * 18, 9);
        }
    }
    FOR(k, 54) dw1[k] = total(sw1[k]);
    FOR(k, 6) db1[k] = total(sb1[k]);
    FOR(k, 864) dw2[k] = total(sw2[k]);
    FOR(k, 16) db2[k] = total(sb2[k]);
}

/* Lists the nonzero entries of a row of weights, passing over sixteen zeros at a time. */
INLINE int nonzero(const float *row, int size, int *places) {
    int count = 0;
    for (int first = 0; first < size; first += 16) {
        int last = first + 16 < size ? first + 16 : size, any = last - first < 16;
        if (!any) {
            unsigned long words[8], bits = 0;
            memcpy(words, row + first, sizeof words);
            UNROLL(k, 8) bits |= words[k];
            any = (bits & 0x7FFFFFFF7FFFFFFF) != 0;
        }
        for (int j = first; any && j < last; j++) places[count] = j, count += row[j] != 0;
    }
    return count;
}

/* y = W x + b over the nonzero weights, then ReLU if `relu`. */
void linear(int tiles, int outs, int ins, int relu, const float *w, const float *b, const V *x, V *y) {
    int places[ins + 1];
    FOR(o, outs) {
        int count = nonzero(w + o * ins, ins, places);
        FOR(t, tiles) {
            V sum = (V){0} + b[o];
            FOR(k, count) sum += w[o * ins + places[k]] * x[places[k] * tiles + t];
            y[o * tiles + t] = relu ? (V)(~(sum <= 0) & (I)sum) : sum;
        }
    }
}

/* Takes dy back through that ReLU in place, and gives the gradients of b and x. */
void linear_backward(int tiles, int outs, int ins, int relu, const float *w, const V *y, V *dy,
                     float *db, V *dx) {
    int places[ins + 1];
    memset(dx, 0, sizeof(V) * ins * tiles);
    FOR(o, outs) {
        V *g = dy + o * tiles, sum = {0};
        FOR(t, tiles) sum += g[t] = relu ? (V)((y[o * tiles + t] > 0) & (I)g[t]) : g[t];
        db[o] = total(sum);
        int count = nonzero(w + o * ins, ins, places);
        FOR(k, count) FOR(t, tiles) dx[places[k] * tiles + t] += w[o * ins + places[k]] * g[t];
    }
}
