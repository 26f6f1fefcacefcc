import java.nio.file.Files;
import java.nio.file.Path;
import java.util.concurrent.Executors;
import java.util.stream.IntStream;

/** Threads, compiled loops, garbage, the faults that the JVM handles itself, and a child. */
public class Busy {
    static int descend(int depth) {
        return descend(depth + 1) + 1;
    }

    public static void main(String[] args) throws Exception {
        var pool = Executors.newFixedThreadPool(4);
        var sums = IntStream.range(1, 5)
            .mapToObj(n -> pool.submit(() -> IntStream.range(0, n * 200_000).mapToLong(i -> ("" + i).length()).sum()))
            .toList();
        for (var sum : sums) System.out.println(sum.get());
        pool.shutdown();
        System.gc();
        try {
            System.out.println((args.length > 0 ? args : null).length);
        } catch (NullPointerException e) {
            System.out.println("null");
        }
        try {
            descend(0);
        } catch (StackOverflowError e) {
            System.out.println("overflow");
        }
        Path file = Files.writeString(Files.createTempFile("busy", null), "kept\n");
        System.exit(new ProcessBuilder("cat", file.toString()).inheritIO().start().waitFor() + (Files.deleteIfExists(file) ? 3 : 0));
    }
}
