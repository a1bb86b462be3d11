package page

import (
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

func TestTablesCountColumns(t *testing.T) {
	p := &Page{}
	table := p.Table("Name", ">N")
	table.Row("読み込み", "1")
	table.Row("cafe\u0301", "22")
	var text strings.Builder
	p.WriteText(&text, Plain)
	testkit.Equal(t, "the table", text.String(), "  Name       N\n  読み込み   1\n  cafe\u0301      22\n")
	testkit.Equal(t, "shortened", []string{Shorten("一二三四五六七八", 13), Shorten("abcdefghijklmnop", 13)}, []string{"一二...六七八", "abcd...klmnop"})
}
