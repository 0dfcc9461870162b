// The integer types, by the names that kernel declarations use.
#pragma once

using i32 = int;
using i64 = long long;
using u8 = unsigned char;
using u32 = unsigned int;
using u64 = unsigned long long;
