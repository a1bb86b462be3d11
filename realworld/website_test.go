//go:build realworld

package realworld

import (
	"crypto/tls"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
)

// serveWebsite serves testdata/inputs on 127.0.0.1 until the test ends. It returns the variables
// that lead there: HTTP and HTTPS are the two addresses, and CERTIFICATE is the file to trust.
// A git repository that is put in $PUBLISHED/repository.git is served too.
func serveWebsite(t *testing.T) []string {
	t.Helper()
	published := t.TempDir()
	site := http.NewServeMux()
	site.Handle("/", http.FileServer(http.Dir("testdata/inputs")))
	site.Handle("/moved", http.RedirectHandler("/page.html", http.StatusFound))
	site.Handle("/repository.git/", http.FileServer(http.Dir(published)))

	plain := httptest.NewServer(site)
	t.Cleanup(plain.Close)
	secure := httptest.NewUnstartedServer(site)
	secure.EnableHTTP2 = true
	secure.TLS = &tls.Config{NextProtos: []string{"h2", "http/1.1"}}
	secure.StartTLS()
	t.Cleanup(secure.Close)

	certificate := filepath.Join(t.TempDir(), "certificate.pem")
	block := &pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}
	must(t, os.WriteFile(certificate, pem.EncodeToMemory(block), 0o644))
	return []string{"HTTP=" + plain.URL, "HTTPS=" + secure.URL, "CERTIFICATE=" + certificate, "PUBLISHED=" + published}
}
