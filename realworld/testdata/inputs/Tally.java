import java.util.TreeMap;
import java.util.stream.Collectors;
import java.util.stream.IntStream;

/** Uses threads, the collector, the JIT and a child process. */
public class Tally {
    public static void main(String[] arguments) throws Exception {
        var counts = IntStream.range(0, 300_000).parallel().mapToObj(Integer::toString)
                .collect(Collectors.groupingBy(String::length, TreeMap::new, Collectors.counting()));
        System.gc();
        System.out.println(counts);
        System.exit(new ProcessBuilder("echo", "child").inheritIO().start().waitFor());
    }
}
