// tree COUNT: builds a binary tree of that many blocks, and exits with one of its quarters lost.
#include <stdlib.h>

struct node {
    struct node *left, *right;
};

struct node *volatile root;

static struct node *grow(long count) {
    if (count == 0)
        return NULL;
    struct node *node = malloc(sizeof *node);
    node->left = grow(count / 2);
    node->right = grow(count - 1 - count / 2);
    return node;
}

int main(int argc, char **argv) {
    root = grow(argc == 2 ? atol(argv[1]) : 7);
    root->left->left = NULL;
}
