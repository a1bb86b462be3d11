#include "textflag.h"

// The kernel calls this as a C function: the signal is in R0, and its siginfo_t at R1.
TEXT ·handler(SB), NOSPLIT|NOFRAME, $0
	MOVD  $·runtimeHandlers(SB), R3
	MOVWU R0, R4
	MOVD  (R3)(R4<<3), R3
	CBZ   R3, ours
	MOVW  8(R1), R4              // si_code
	CMP   $0, R4
	BGT   theirs
	MOVW  16(R1), R4             // si_pid
	MOVD  $·ownPID(SB), R5
	MOVD  (R5), R5
	CMP   R4, R5
	BNE   ours

theirs:
	JMP (R3)

ours:
	MOVD $·pipeWriter(SB), R0
	MOVD (R0), R0
	MOVD $128, R2
	MOVD $64, R8              // write
	SVC
	RET

GLOBL ·handlerAddress(SB), RODATA, $8
DATA ·handlerAddress(SB)/8, $·handler(SB)
