// Stands in for the compiler's header, so that the 16-lane code runs on any processor, through SIMDe.
#pragma once
#define SIMDE_NO_NATIVE
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#include <simde/x86/fma.h>

using __mmask16 = simde__mmask16;
#ifndef _mm512_zextps256_ps512
#define _mm512_zextps256_ps512(half) simde_mm512_insertf32x8(simde_mm512_setzero_ps(), half, 0)
#endif
#ifndef _mm512_cvtps_pd
#define _mm512_cvtps_pd(floats) __builtin_convertvector(floats, simde__m512d)
#endif
#ifndef _mm512_cvtepi32_pd
using EightInts = int __attribute__((vector_size(32)));
#define _mm512_cvtepi32_pd(ints) __builtin_convertvector(reinterpret_cast<EightInts>(ints), simde__m512d)
#endif
