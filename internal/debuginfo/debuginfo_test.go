package debuginfo

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/elffile"
	"github.com/heaptape/heaptape/internal/testkit"
)

func link(t *testing.T, compiler string) string {
	words, program := strings.Fields(compiler), filepath.Join(t.TempDir(), "program")
	testkit.Need(t, words[0])
	testkit.Run(t, append(words, "-O2", "-nostdlib", "-static", "-Wl,--gc-sections", "-o", program, testkit.Path("testdata/programs/freestanding.c"))...)
	return program
}

// everyByte looks up each byte of a program's code, and returns the frames at those that are in a function.
func everyByte(path string) (map[uint64][]Frame, error) {
	file, err := elffile.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	var addresses []uint64
	for i := range file.Section(".text").Size {
		addresses = append(addresses, file.Section(".text").Addr+i)
	}
	data, firstErr := Read(file)
	frames := map[uint64][]Frame{}
	for _, unit := range data.Units {
		held, _ := unit.Holding(addresses)
		found, err := unit.Find(held, nil)
		for i, f := range found {
			if f.InFunction {
				frames[held[i]] = f.Frames
			}
		}
		firstErr = cmp.Or(firstErr, err)
	}
	return frames, firstErr
}

func TestEveryByteMatchesLLVM(t *testing.T) {
	testkit.Need(t, "llvm-addr2line")
	const cross = "clang -fuse-ld=lld -ffunction-sections --target="
	for _, compiler := range []string{
		"gcc -gdwarf-5", "gcc -gdwarf-2", "gcc -gdwarf-3 -ffunction-sections", "gcc -gdwarf-4 -flto", "gcc -gdwarf-5 -gdwarf64 -ffunction-sections",
		cross + "i386-linux -gdwarf-4", cross + "aarch64-linux -gdwarf-5", cross + "powerpc64-linux -mabi=elfv2 -gdwarf-5", cross + "x86_64-linux -gline-tables-only",
	} {
		t.Run(compiler, func(t *testing.T) {
			t.Parallel()
			if compiler != "gcc -gdwarf-5" {
				testkit.Slow(t)
				testkit.Need(t, "ld.lld")
			}
			program := link(t, compiler)
			ours, err := everyByte(program)
			command, got, deepest := []string{"llvm-addr2line", "-f", "-i", "-e", program}, "", 0
			for _, address := range slices.Sorted(maps.Keys(ours)) {
				command, deepest = append(command, fmt.Sprintf("%#x", address)), max(deepest, len(ours[address]))
				for _, f := range ours[address] {
					got += fmt.Sprintf("%s\n%s:%d\n", f.Name, f.File, f.Line)
				}
			}
			want := regexp.MustCompile(` \(discriminator \d+\)`).ReplaceAllString(testkit.Run(t, command...), "")
			if err != nil || len(ours) < 100 || deepest != 3 || got != want {
				t.Errorf("error %v, %d addresses, %d deep; got\n%s\nwant\n%s", err, len(ours), deepest, got, want)
			}
		})
	}
}

func TestDamageIsAnErrorAndNeverAPanic(t *testing.T) {
	program := link(t, "gcc -g")
	sound, _ := os.ReadFile(program)
	file, _ := elffile.Open(program)
	defer file.Close()
	errors := 0
	for _, section := range file.Sections {
		for at := section.Offset; at < section.Offset+section.Size && strings.HasPrefix(section.Name, ".debug_"); at += uint64(max(7/testkit.Effort, 1)) {
			damaged := slices.Clone(sound)
			damaged[at] ^= 0x80 | byte(at)
			os.WriteFile(program+"-damaged", damaged, 0o644)
			if _, err := everyByte(program + "-damaged"); err != nil {
				errors++
			}
		}
	}
	if errors == 0 {
		t.Error("no damage was noticed")
	}
}
