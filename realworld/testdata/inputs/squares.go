package main

func main() {
	for n := range 10 {
		println(n * n)
	}
}
