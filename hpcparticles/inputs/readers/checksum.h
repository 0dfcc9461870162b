// The 64-bit cyclic redundancy check of GenericIO.
#pragma once
#include "backend/portable.h"

namespace generic_io {

// One item. `tables` has 256 entries for each of eight bytes, as `_checksum_tables` makes them.
KERNEL update_checksum(Work work, const u8* data, i64 length, const u64* tables, u64* state) {
    for (i64 item : work) {
        u64 sum = state[item];
        i64 done = 0;
        for (; done + 8 <= length; done += 8) {
            u64 next = 0;
            for (int byte = 0; byte < 8; ++byte)
                next ^= tables[256 * (7 - byte) + (u8(sum >> 8 * byte) ^ data[done + byte])];
            sum = next;
        }
        for (; done < length; ++done) sum = tables[u8(sum) ^ data[done]] ^ sum >> 8;
        state[item] = sum;
    }
}

}  // namespace generic_io
