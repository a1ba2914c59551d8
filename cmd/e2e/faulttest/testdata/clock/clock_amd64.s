#include "textflag.h"

TEXT ·shiftClock(SB), NOSPLIT, $0
	MOVQ runtime·vdsoClockgettimeSym(SB), AX
	MOVQ AX, ·realClock(SB)
	LEAQ shifted<>(SB), AX
	MOVQ AX, runtime·vdsoClockgettimeSym(SB)
	RET

// shifted is clock_gettime in the C convention: DI is the clock, of which 0 is the wall clock, and SI the result.
TEXT shifted<>(SB), NOSPLIT|NOFRAME, $0
	PUSHQ DI
	PUSHQ SI
	PUSHQ SI // aligns the stack
	MOVQ  ·realClock(SB), AX
	CALL  AX
	POPQ  SI
	POPQ  SI
	POPQ  DI
	TESTL DI, DI
	JNE   done
	MOVQ  ·clockShift(SB), CX
	MOVQ  (CX), CX
	ADDQ  CX, (SI)

done:
	RET
