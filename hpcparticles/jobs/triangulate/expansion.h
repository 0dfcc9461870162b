// Sums and products of doubles: with twice the digits, and exactly by Shewchuk's expansions.
#pragma once
#include "backend/portable.h"

namespace delaunay {

INLINE double rounding_error(double a, double b, double sum) {
    const double b_share = sum - a;
    return (a - (sum - b_share)) + (b - b_share);
}

// A number as a double and its correction. Each step errs by about 1e-31 of its terms, which settles most close calls.
struct DoubleDouble {
    double high = 0, low = 0;

    INLINE static DoubleDouble difference(double a, double b) { return {a - b, rounding_error(a, -b, a - b)}; }
    INLINE double rounded() const { return high + low; }
    INLINE DoubleDouble operator+(DoubleDouble other) const {
        const double sum = high + other.high;
        return {sum, rounding_error(high, other.high, sum) + (low + other.low)};
    }
    INLINE DoubleDouble operator-(DoubleDouble other) const { return *this + DoubleDouble{-other.high, -other.low}; }
    INLINE DoubleDouble operator*(DoubleDouble other) const {
        const double product = high * other.high;
        return {product, fma(high, other.high, -product) + (high * other.low + low * other.rounded())};
    }
};

// A number as a sum of doubles that do not overlap, the smallest first. Zero has none. Inlined, its arithmetic would
// take most of the time of the build.
class Expansion {
  public:
    Expansion() = default;
    Expansion(const Expansion& other) { *this = other; }
    Expansion& operator=(const Expansion& other) {
        if (this == &other) return *this;
        size = other.size;
        for (int place = 0; place < size; ++place) parts[place] = other.parts[place];
        return *this;
    }

    __attribute__((noinline)) static Expansion difference(double a, double b) {
        Expansion result;
        result.add(a);
        result.add(-b);
        return result;
    }

    // It has the sign of the number, and nearly all of its digits.
    double rounded() const {
        double sum = 0;
        for (int place = 0; place < size; ++place) sum += parts[place];
        return sum;
    }

    Expansion operator+(const Expansion& other) const { return plus(other, 1); }
    Expansion operator-(const Expansion& other) const { return plus(other, -1); }
    __attribute__((noinline)) Expansion operator*(const Expansion& other) const {
        Expansion result;
        for (int own = 0; own < size; ++own)
            for (int place = 0; place < other.size; ++place) {
                const double product = parts[own] * other.parts[place];
                result.add(fma(parts[own], other.parts[place], -product));
                result.add(product);
            }
        result.compress();
        return result;
    }

  private:
    static constexpr int MOST_PARTS = 96;  // a compressed one spans the whole range of doubles with fewer than half
    double parts[MOST_PARTS];
    int size = 0;

    void add(double value) {
        if (value == 0) return;
        int kept = 0;
        for (int place = 0; place < size; ++place) {
            const double sum = value + parts[place];
            const double error = rounding_error(value, parts[place], sum);
            if (error != 0) parts[kept++] = error;
            value = sum;
        }
        if (value != 0) parts[kept++] = value;
        size = kept;
        if (size == MOST_PARTS) compress();
    }

    __attribute__((noinline)) Expansion plus(const Expansion& other, double sign) const {
        Expansion result = *this;
        for (int place = 0; place < other.size; ++place) result.add(sign * other.parts[place]);
        result.compress();
        return result;
    }

    // Fills each part with as many digits as it holds, in one sweep down and one up.
    void compress() {
        if (size < 2) return;
        int bottom = size - 1, top = 0;
        double carried = parts[bottom];
        for (int place = size - 2; place >= 0; --place) {
            const double sum = carried + parts[place];
            const double error = rounding_error(carried, parts[place], sum);
            if (error != 0) parts[bottom--] = sum;
            carried = error != 0 ? error : sum;
        }
        for (int place = bottom + 1; place < size; ++place) {
            const double sum = parts[place] + carried;
            const double error = rounding_error(parts[place], carried, sum);
            if (error != 0) parts[top++] = error;
            carried = sum;
        }
        parts[top] = carried;
        size = top + 1;
    }
};

}  // namespace delaunay
