#include "textflag.h"

// The kernel calls this as a C function: the signal is in DI, and its siginfo_t at SI.
TEXT ·handler(SB), NOSPLIT|NOFRAME, $0
	LEAQ    ·runtimeHandlers(SB), AX
	MOVLQZX DI, CX
	MOVQ    (AX)(CX*8), AX
	TESTQ   AX, AX
	JZ      ours
	CMPL    8(SI), $0         // si_code
	JGT     theirs
	MOVL    16(SI), CX        // si_pid
	CMPQ    CX, ·ownPID(SB)
	JNE     ours

theirs:
	JMP AX

ours:
	MOVQ ·pipeWriter(SB), DI
	MOVQ $128, DX
	MOVQ $1, AX              // write
	SYSCALL
	RET

GLOBL ·handlerAddress(SB), RODATA, $8
DATA ·handlerAddress(SB)/8, $·handler(SB)
