// Package realworld runs other people's software alone and under `heaptape record`, and compares
// the two. It holds only tests, which build tags keep out of a plain `go test ./...`:
//
//	go test -tags realworld ./realworld                              # needs packages.txt
//	go test -tags realworld,soak -timeout 1h -run Soak ./realworld   # and soak-packages.txt
//
// The tests build heaptape, unless the environment variable HEAPTAPE names a binary, which every
// user must be able to run. The flag -limit, after the package, sets how soon a run counts as hung.
package realworld
