// Reduces a function's .eh_frame program to the rule for one address. The formats are DWARF 5
// section 6.4 and the Linux Standard Base's "Exception Frames".
#include "cfi.h"

#if defined(__x86_64__)
enum { DWARF_FP = 6, DWARF_SP = 7 };
#else
enum { DWARF_FP = 29, DWARF_SP = 31 };
#endif

enum { OP_DEREF = 0x06, OP_BREG0 = 0x70 };
enum { POINTER_PCREL = 0x10, POINTER_TABLE = 0x3b /* 4 signed bytes, from the header */ };

typedef const uint8_t *bytes;

static uint64_t read_leb(bytes *p, bool is_signed) {
    uint64_t value = 0;
    unsigned shift = 0;
    uint8_t byte;
    do {
        byte = *(*p)++;
        value |= (uint64_t)(byte & 0x7f) << (shift & 63);
        shift += 7;
    } while (byte & 0x80);
    return is_signed && byte & 0x40 && shift < 64 ? value | -(1ull << shift) : value;
}

static uint64_t read_unsigned(bytes *p) { return read_leb(p, false); }
static int64_t read_signed(bytes *p) { return read_leb(p, true); }

static uint64_t read_fixed(bytes *p, size_t size) {
    uint64_t value = 0;
    for (size_t i = 0; i < size; i++)
        value |= (uint64_t)(*p)[i] << 8 * i;
    *p += size;
    return value;
}

static uintptr_t read_pointer(bytes *p, uint8_t encoding) {
    uintptr_t base = (encoding & 0x70) == POINTER_PCREL ? (uintptr_t)*p : 0;
    switch (encoding & 0x0f) {
    case 0x01:
    case 0x09:
        return base + read_leb(p, encoding & 0x08);
    case 0x02:
        return base + read_fixed(p, 2);
    case 0x03:
        return base + read_fixed(p, 4);
    case 0x0a:
        return base + (int16_t)read_fixed(p, 2);
    case 0x0b:
        return base + (int32_t)read_fixed(p, 4);
    default:
        return base + read_fixed(p, 8);
    }
}

// Returns the last FDE that starts at or before the address.
static bytes search_table(bytes header, uintptr_t address) {
    if (!header || header[0] != 1 || header[3] != POINTER_TABLE)
        return NULL;
    bytes p = header + 4;
    read_pointer(&p, header[1]);
    size_t low = 0, high = read_pointer(&p, header[2]);
    const int32_t(*table)[2] = (const int32_t(*)[2])p;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if ((uintptr_t)(header + table[middle][0]) <= address)
            low = middle + 1;
        else
            high = middle;
    }
    return low ? header + table[low - 1][1] : NULL;
}

struct cie {
    bytes program, end;
    uint64_t code_unit, pc_register;
    int64_t data_unit;
    uint8_t encoding;
    bool has_data, is_signal;
};

static bool read_cie(bytes p, struct cie *cie) {
    uint32_t length = read_fixed(&p, 4);
    *cie = (struct cie){.end = p + length};
    uint8_t version = p[4];
    const char *augmentation = (const char *)p + 5;
    p += 5 + text_length(augmentation, length) + 1;
    cie->code_unit = read_unsigned(&p);
    cie->data_unit = read_signed(&p);
    cie->pc_register = version == 1 ? *p++ : read_unsigned(&p);
    cie->program = p;
    if ((cie->has_data = *augmentation == 'z')) {
        uint64_t size = read_unsigned(&p);
        cie->program = p + size;
        while (*++augmentation) {
            if (*augmentation == 'R')
                cie->encoding = *p++;
            else if (*augmentation == 'L')
                p++;
            else if (*augmentation == 'P')
                p++, read_pointer(&p, p[-1]);
            else if (*augmentation == 'S')
                cie->is_signal = true;
        }
    }
    return length != UINT32_MAX && version <= 3 && !*augmentation;
}

struct saved {
    enum { UNCHANGED, BELOW_CFA, AT_FP, ELSEWHERE, NOWHERE } where;
    int32_t offset;
};

struct row {
    int32_t cfa_register, cfa_offset; // the register is -1 for an expression
    bool cfa_loaded;
    struct saved fp, pc;
};

struct machine {
    const struct cie *cie;
    uintptr_t location;
    struct row row, initial, remembered[4];
    unsigned depth;
};

static void save(struct machine *m, uint64_t reg, struct saved saved) {
    if (reg == DWARF_FP)
        m->row.fp = saved;
    if (reg == m->cie->pc_register)
        m->row.pc = saved;
}

static void save_at(struct machine *m, uint64_t reg, int64_t units) {
    save(m, reg, (struct saved){BELOW_CFA, -units * m->cie->data_unit});
}

static void restore(struct machine *m, uint64_t reg) {
    save(m, reg, reg == DWARF_FP ? m->initial.fp : m->initial.pc);
}

// Skips an expression, and says whether it is "fp + *offset", followed by a load if one is wanted.
static bool read_fp_expression(bytes *p, bool with_load, int32_t *offset) {
    uint64_t size = read_unsigned(p);
    bytes at = *p;
    *p += size;
    if (size < 2 || *at++ != OP_BREG0 + DWARF_FP)
        return false;
    *offset = read_signed(&at);
    return with_load ? at + 1 == *p && *at == OP_DEREF : at == *p;
}

// Carries out one of the instructions that have a whole byte for their code.
static bool extended(struct machine *m, uint8_t code, bytes *p) {
    struct row *row = &m->row;
    uint64_t reg;
    int32_t offset;
    switch (code) {
    case 0x00: // nop
    case 0x2d: // AARCH64_negate_ra_state: signatures are always stripped
        return true;
    case 0x01: // set_loc
        m->location = read_pointer(p, m->cie->encoding);
        return true;
    case 0x02 ... 0x04: // advance_loc1, 2, 4
        m->location += read_fixed(p, 1 << (code - 2)) * m->cie->code_unit;
        return true;
    case 0x05: // offset_extended
    case 0x11: // offset_extended_sf
        reg = read_unsigned(p);
        save_at(m, reg, read_leb(p, code == 0x11));
        return true;
    case 0x06: // restore_extended
        restore(m, read_unsigned(p));
        return true;
    case 0x07: // undefined
    case 0x08: // same_value
        save(m, read_unsigned(p), (struct saved){code == 0x08 ? UNCHANGED : NOWHERE, 0});
        return true;
    case 0x09: // register
    case 0x14: // val_offset
    case 0x15: // val_offset_sf
        save(m, read_unsigned(p), (struct saved){ELSEWHERE, 0});
        read_unsigned(p);
        return true;
    case 0x0a: // remember_state
        if (m->depth == COUNT(m->remembered))
            return false;
        m->remembered[m->depth++] = *row;
        return true;
    case 0x0b: // restore_state
        if (m->depth == 0)
            return false;
        *row = m->remembered[--m->depth];
        return true;
    case 0x0c: // def_cfa
    case 0x0d: // def_cfa_register
    case 0x12: // def_cfa_sf
        row->cfa_register = read_unsigned(p);
        row->cfa_loaded = false;
        return code == 0x0d || extended(m, code == 0x0c ? 0x0e : 0x13, p);
    case 0x0e: // def_cfa_offset
        row->cfa_offset = read_unsigned(p);
        return true;
    case 0x13: // def_cfa_offset_sf
        row->cfa_offset = read_signed(p) * m->cie->data_unit;
        return true;
    case 0x0f: // def_cfa_expression
        row->cfa_register = -1;
        row->cfa_loaded = read_fp_expression(p, true, &row->cfa_offset);
        return true;
    case 0x10: // expression
    case 0x16: // val_expression
        reg = read_unsigned(p);
        bool at_fp = read_fp_expression(p, false, &offset) && offset == 0 && code == 0x10;
        save(m, reg, (struct saved){at_fp ? AT_FP : ELSEWHERE, 0});
        return true;
    case 0x2e: // GNU_args_size
        read_unsigned(p);
        return true;
    }
    return false;
}

static bool run(struct machine *m, bytes p, bytes end, uintptr_t address) {
    while (p < end && m->location <= address) {
        uint8_t code = *p++, operand = code & 0x3f;
        if (code >> 6 == 1)
            m->location += operand * m->cie->code_unit;
        else if (code >> 6 == 2)
            save_at(m, operand, read_unsigned(&p));
        else if (code >> 6 == 3)
            restore(m, operand);
        else if (!extended(m, code, &p))
            return false;
    }
    return true;
}

static uint32_t words_below(struct saved saved) {
    bool fits = saved.where == BELOW_CFA && saved.offset > 0 && saved.offset % 8 == 0;
    return fits && saved.offset / 8 < FP_LOST ? saved.offset / 8 : FP_LOST;
}

static rule_t reduce(const struct row *row) {
    if (row->pc.where == NOWHERE) // how _start and a thread's first function end the stack
        return last_frame(NOT_CUT);
    int32_t offset = row->cfa_loaded ? -row->cfa_offset : row->cfa_offset;
    rule_t rule = {.cfa_offset = offset,
                   .fp_below = row->fp.where == UNCHANGED ? 0 : words_below(row->fp),
                   .pc_below = words_below(row->pc)};
    if (rule.pc_below == FP_LOST || offset < 0 || offset >= 1 << 24)
        return last_frame(CUT_BY_RULE);
    if (row->cfa_register == DWARF_SP)
        rule.kind = CFA_SP;
    else if (row->cfa_register == DWARF_FP)
        rule.kind = CFA_FP;
    else if (row->cfa_loaded && row->fp.where == AT_FP)
        rule.kind = CFA_AT_FP;
    else
        return last_frame(CUT_BY_RULE);
    return rule;
}

// One function's entry.
struct fde {
    struct cie cie;
    struct range code;
    bytes program, end;
};

static bool find_fde(bytes eh_frame_hdr, uintptr_t address, struct fde *fde) {
    bytes p = search_table(eh_frame_hdr, address);
    if (!p)
        return false;
    uint32_t length = read_fixed(&p, 4);
    bytes id = p;
    fde->end = p + length;
    if (length == UINT32_MAX || !read_cie(id - read_fixed(&p, 4), &fde->cie))
        return false;
    fde->code.start = read_pointer(&p, fde->cie.encoding);
    fde->code.size = read_pointer(&p, fde->cie.encoding & 0x0f);
    uint64_t data_size = fde->cie.has_data ? read_unsigned(&p) : 0;
    fde->program = p + data_size;
    return within(fde->code, address);
}

rule_t find_rule(bytes eh_frame_hdr, uintptr_t return_address) {
    uintptr_t address = return_address - 1; // inside the call
    struct fde fde;
    if (!find_fde(eh_frame_hdr, address, &fde)) {
        // No call returns to a function's first byte. makecontext plants that at a stack's base.
        bool planted = find_fde(eh_frame_hdr, return_address, &fde);
        return last_frame(planted ? NOT_CUT : CUT_WITHOUT_DATA);
    }
    if (fde.cie.is_signal)
        return (rule_t){.kind = CFA_CONTEXT};
    struct machine m = {.cie = &fde.cie, .location = fde.code.start};
    if (!run(&m, fde.cie.program, fde.cie.end, address))
        return last_frame(CUT_BY_RULE);
    m.initial = m.row;
    return run(&m, fde.program, fde.end, address) ? reduce(&m.row) : last_frame(CUT_BY_RULE);
}
