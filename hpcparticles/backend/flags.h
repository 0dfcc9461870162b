// A byte that several workers may read and write at once, and that orders nothing else. These are plain moves.
#pragma once
#include "backend/portable.h"

#if ON_GPU
INLINE u8 read_flag(const u8* flag) { return *static_cast<const volatile u8*>(flag); }
INLINE void write_flag(u8* flag, u8 value) { *static_cast<volatile u8*>(flag) = value; }
#else
INLINE u8 read_flag(const u8* flag) { return __atomic_load_n(flag, __ATOMIC_RELAXED); }
INLINE void write_flag(u8* flag, u8 value) { __atomic_store_n(flag, value, __ATOMIC_RELAXED); }
#endif
