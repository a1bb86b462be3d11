import com.sun.net.httpserver.HttpServer;
import java.net.InetSocketAddress;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.Executors;

/** Echo.java PORT: stores what is PUT, and answers a GET with it. */
public class Echo {
    public static void main(String[] arguments) throws Exception {
        Map<String, byte[]> files = new ConcurrentHashMap<>(Map.of("/generation", "first".getBytes()));
        HttpServer server = HttpServer.create(new InetSocketAddress("127.0.0.1", Integer.parseInt(arguments[0])), 64);
        server.setExecutor(Executors.newCachedThreadPool());
        server.createContext("/", exchange -> {
            String path = exchange.getRequestURI().getPath();
            if (exchange.getRequestMethod().equals("PUT")) {
                files.put(path, exchange.getRequestBody().readAllBytes());
            }
            exchange.sendResponseHeaders(200, 0);
            exchange.getResponseBody().write(files.get(path));
            exchange.close();
        });
        server.start();
    }
}
