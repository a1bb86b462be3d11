package elffile

import (
	"math/rand/v2"
	"strings"
	"testing"
)

func TestContainsAgreesWithTheLibrary(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	word := func(length int) string {
		letters := make([]byte, length)
		for i := range letters {
			letters[i] = "\x00ej"[random.IntN(3)]
		}
		return string(letters)
	}
	for range 20_000 {
		contents, text := word(random.IntN(12)), word(1+random.IntN(4))
		if got := contains([]byte(contents), text); got != strings.Contains(contents, text) {
			t.Fatalf("%q in %q: got %v", text, contents, got)
		}
	}
}
